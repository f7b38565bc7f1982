"""From terms and levels to the named columns of a design."""
