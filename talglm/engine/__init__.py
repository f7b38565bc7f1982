"""Runs the map-reduce over chunks, for fits and surveys. It is the only code that schedules."""
