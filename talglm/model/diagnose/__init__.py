"""How a fitted model does on some rows: residuals, scores, calibration, deviances and marginal effects."""
