"""The source of the compiled inner loops. It imports numba, so it is called through `machine_code.loops`.

A loop takes arrays and numbers, and returns one number or nothing. It cannot allocate, so its caller passes
the outputs, and `scratch` gives it a little room on the stack. No index is checked.

`PlainDesign` and the families say in NumPy what each one computes. Throughout, `dense` holds the
addresses of the dense columns, `codes` is factor terms by rows, and `values` has no rows when every
factor term is a plain indicator.
"""
