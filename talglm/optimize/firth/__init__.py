"""Firth's penalty, which is minus half the log determinant of the information."""
