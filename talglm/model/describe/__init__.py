"""What a fitted model says without any data: its coefficients, their tests and its summary.

The way from the estimates to a summary is:

1. `coefficient_tables.coefficient_columns` lists the columns: each one's numbers, heading and format.
2. `summary_tables` writes those numbers as a table of text.
3. `summary.summary_content` puts that table with the title, the statistics and the notes of `fit_notes`.
4. `summary_text` lays the content out as plain text, and `present/html.py` as HTML. Neither names a column.
"""
