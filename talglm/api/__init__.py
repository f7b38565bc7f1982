"""The public functions that fit, test and build designs. Each opens a session and returns what users meet."""
