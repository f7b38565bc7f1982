"""The linear algebra of a step: factorisations and solves, which take arrays and read no data."""
