"""Measurements of speed and memory. Each module with a `main` is a make target."""
