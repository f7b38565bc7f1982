"""The compiled inner loops. Importing them loads the compiler, so small jobs never do.

`PlainDesign` and the families say in NumPy what each one computes. Throughout, `dense` holds the
addresses of the dense columns, `codes` is factor terms by rows, and `values` has no rows when every
factor term is a plain indicator.
"""

from talglm.kernels.loops import dense, factors, group_products, logistic, row_leverages, runs, splines

__all__ = ["dense", "factors", "group_products", "logistic", "row_leverages", "runs", "splines"]
