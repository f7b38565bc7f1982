"""Covariances, tests and the statistics of a fit."""
