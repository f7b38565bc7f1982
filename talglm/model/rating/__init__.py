"""The rating table: a model with a log link as a base rate and tables of factors, whose product is its price.

Each module uses those before it:

    lookups    what an expression needs to know of a row: a level, a band, or a place on a curve
    axes       the cells that those divide a key's values into
    parts      the terms and offsets, which give a log factor in each cell
    families   the parts that read the same columns, and so share their axes
    weights    the one read of the data, for the weight of each cell and the values that a column has
    blocks     each table of log factors, relative to its base cell
    table      their rows, as the user gets them
"""
