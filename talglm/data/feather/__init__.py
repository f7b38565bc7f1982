"""Arrow IPC files, which are also called Feather, as a source."""
