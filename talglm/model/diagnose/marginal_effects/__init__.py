"""Average marginal effects.

`quantities.py` decides what is changed, and `averages.py` makes the table. Between them, `slopes.py`
differentiates one variable, `rates.py` the whole design, and `effect_sums.py` the predicted means.
`explained.py` finds the quantities that cannot change while the absorbed groups are held fixed.
"""
