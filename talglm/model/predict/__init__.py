"""Predictions for other rows than the fit's."""
