"""Many fits of one design at once, for paths of penalties and tables of deviances."""
