"""What a fitted model says without any data: its coefficients, their tests and its summary."""
