"""What is estimated beside the coefficients: random effects' variances, smooths' penalties, and theta."""
