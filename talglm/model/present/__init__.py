"""A fitted model for people to look at: rating tables, pictures and the report."""
