"""The map-reduce over chunks, and what surrounds it. The only code that schedules."""
