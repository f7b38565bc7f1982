"""CSV and TSV files, as people and programs save them.

A file is read in four steps:

1. Its first lines give its *dialect*: encoding, separator and header (head/).
2. It is cut into *parts*, which tasks parse in parallel (parts/). A task cuts its part into *blocks*
   of whole records (record_blocks.py), splits them into cells (block_parser.py), and converts each column as
   its own cells suggest (converter.py). It reports what it saw and assumed (part_reports.py).
3. The reports of all parts settle how each column is read (column_settler.py, by the rules of
   cell_values/). A part that assumed otherwise is parsed again.
4. What is left in doubt becomes a warning (reading_warnings.py).

csv_source.py runs these steps.
"""
