"""The result of a fit: its tables, predictions, file and pictures."""
