"""The start of a text file: its bytes, its quotes, its separator and its header."""
