"""Writes and reads stored files: models, checkpoints, and tables of covariances, with their keys."""
