"""Writes the plan of a prediction as one expression of SQL.

`export.to_sql` is the way in. `scoring` turns the plan into a graph of `Value`s, with the help of
`translation` for the formula's expressions, `levels` for factors, `curves` for bases and `means` for the
family. `writing` spells that graph in one of the `dialects`.
"""


class Sql(str):
    """An expression of SQL. `setup` has the statements that make the tables which it reads, if any."""

    setup: tuple[str, ...] = ()
