"""Reads every kind of data, and encodes its rows for a model.

`opening.open_source` makes a `source.Source` of whatever a user passes. A source only describes the work, as
chunks of rows; the engine schedules it.
"""
