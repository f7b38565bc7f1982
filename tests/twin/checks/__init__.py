"""Comparisons of talglm's answers with the twin's, and with its own answers to an equivalent question."""
