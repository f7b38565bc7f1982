"""What is decided before the loop begins: the start, and the plan of the first pass."""
