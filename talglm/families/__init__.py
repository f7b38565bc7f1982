"""These are the distributions of the response. Pass one as `family=`, or give its name.

>>> from talglm import families
>>> families.Binomial(link="probit")
Binomial(link='probit')
"""

from talglm.families.binomial import Binomial, QuasiBinomial
from talglm.families.classes import Multinomial, Ordinal
from talglm.families.exponential import Gamma, Gaussian, InverseGaussian, Poisson, QuasiPoisson, Tweedie
from talglm.families.negative_binomial import NegativeBinomial

__all__ = [
    "Binomial",
    "Gamma",
    "Gaussian",
    "InverseGaussian",
    "Multinomial",
    "NegativeBinomial",
    "Ordinal",
    "Poisson",
    "QuasiBinomial",
    "QuasiPoisson",
    "Tweedie",
]
