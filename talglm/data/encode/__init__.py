"""From Arrow batches to blocks of numbers: which rows are used, and what their columns are."""
