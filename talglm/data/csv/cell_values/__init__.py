"""From the text of cells to values, and the rules that decide how a column is read."""
