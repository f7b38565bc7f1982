"""Where pickles of release 0.2 look for the result of `fit_many`."""

from talglm.api.fit_many import Models

__all__ = ["Models"]
