"""The tasks that each parse one part of a file, and what they report."""
