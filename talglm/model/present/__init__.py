"""A fitted model for people to look at: tables of effects, pictures and the report."""
