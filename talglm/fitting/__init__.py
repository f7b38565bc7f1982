"""From checked options and an open session to the records of fitted models."""
