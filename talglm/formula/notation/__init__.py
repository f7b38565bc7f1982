"""Wilkinson notation: from a formula's text to its response, terms and groups."""
