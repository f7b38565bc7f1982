"""Families by name."""

from dataclasses import replace

from talglm.errors import check_choice
from talglm.families.base import Family
from talglm.families.binomial import Binomial, QuasiBinomial
from talglm.families.classes import Multinomial, Ordinal
from talglm.families.exponential import Gamma, Gaussian, InverseGaussian, Poisson, QuasiPoisson, Tweedie
from talglm.families.negative_binomial import NegativeBinomial

_ALL: tuple[type[Family], ...] = (
    Gaussian, Binomial, Poisson, QuasiBinomial, QuasiPoisson, Gamma, InverseGaussian, Tweedie,
    NegativeBinomial, Ordinal, Multinomial,
)  # fmt: skip
FAMILIES = {family.name: family for family in _ALL}
# What to write in place of the names in R and statsmodels.
_FOREIGN_FAMILIES = {
    "Gamma": "Write 'gamma'. Its default link is log: for R's and statsmodels', add link='inverse'.",
    "inverse.gaussian": "Write 'inverse-gaussian'. Its default link is log: for R's and statsmodels', add "
    "link='inverse-squared'.",
    "normal": "Write 'gaussian'.",
    **dict.fromkeys(("logistic", "logit", "bernoulli"), "Write 'binomial'."),
    "probit": "Write 'binomial', with link='probit'.",
    **dict.fromkeys(("nb", "negbin", "negbinomial", "nbinom2"), "Write 'negative-binomial'."),
}


def family_of(family: str | Family, link: str | None = None) -> Family:
    """Return the family that a user has named or given, with this link in place of its own."""
    if not isinstance(family, Family):
        check_choice("family", family, FAMILIES, _FOREIGN_FAMILIES)
        family = FAMILIES[family]()
    return family if link is None else replace(family, link=link)
