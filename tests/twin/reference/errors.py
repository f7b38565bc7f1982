"""How the twin says that it has nothing to compare."""


class NoAnswerError(Exception):
    """The manual promises no particular numbers for this model, for the reason given."""
