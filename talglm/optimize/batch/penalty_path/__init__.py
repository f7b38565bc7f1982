"""A path of penalties: its strengths, its fits, and the training sets of its cross-validation."""
