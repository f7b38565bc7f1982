"""The reads before a fit, which find the levels of factors and what terms learn from the data."""
