"""A fit from a summary of each file: the correction, with each file as a stage."""
