"""The reference twin, and the seeded draws that compare talglm with it.

`reference` computes what the manual promises, in dense NumPy and without talglm. `drawing` turns a seed into
data, a model and a way to call talglm. `checks` compares the two answers. `trial` runs one draw.
"""
