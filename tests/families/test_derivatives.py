"""Each family's derivatives against finite differences of its own loss."""

import numpy as np
import pytest

from talglm import SpecError, families
from talglm.families.catalogue import FAMILIES
from talglm.families.links import LINKS, Distribution

CLASSES = {"classes": ("a", "b", "c", "d")}
ALL = [
    kind(link=link, **(CLASSES if kind.has_classes else {}))
    for kind in FAMILIES.values()
    for link in kind.links
] + [families.NegativeBinomial(2.5), families.Tweedie(1.2), families.Tweedie(2.5)]


@pytest.mark.parametrize("family", ALL, ids=str)
def test_derivatives_match_the_loss(family):
    random, own = np.random.default_rng(0), family.n_parameters
    y = (
        np.arange(12.0) % 4
        if family.has_classes
        else np.linspace(0, 1, 12)
        if "binomial" in family.name.split("quasi")
        else np.arange(1.0, 13)
    )
    point = [np.log(a + 1.5) for a in range(own)] + list(random.uniform(0.2, 0.7, (family.n_predictors, 12)))
    if family.link == "log" and "binomial" in family.name.split("quasi"):
        point[-1] = -point[-1]

    def at(channel=0, shift=0.0):
        moved = [value + shift * (c == channel) for c, value in enumerate(point)]
        return family.derivatives(y, np.array(moved[own:]), np.array(moved[:own]))

    for a in range(len(point)):
        above, below = at(a, 1e-6), at(a, -1e-6)
        np.testing.assert_allclose(at().gradient[a], (above.loss - below.loss) / 2e-6, rtol=1e-5, atol=1e-7)
        for b in range(a, len(point)):
            slope = (above.gradient[b] - below.gradient[b]) / 2e-6
            np.testing.assert_allclose(at().observed.get((a, b), 0 * y), slope, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("link", [name for name, link in LINKS.items() if isinstance(link, Distribution)])
def test_a_perfect_fit_far_in_the_tails_stays_finite(link):
    derivatives = families.Binomial(link=link).derivatives(
        np.array([0.0, 1.0]), np.array([[-1e7, 1e7]]), np.zeros(0)
    )
    for values in (
        derivatives.loss,
        derivatives.gradient[0],
        derivatives.expected[0, 0],
        derivatives.observed[0, 0],
    ):
        np.testing.assert_allclose(values, 0, atol=1e-7)


@pytest.mark.parametrize("far", [15.0, 25.0, 150.0, 300.0, 5000.0])
@pytest.mark.parametrize(
    ("family", "y", "sign"),
    [
        *(
            (families.Binomial(link=link), y, 1 - 2 * y)
            for link in ("logit", "probit", "cauchit")
            for y in (0, 1)
        ),
        *((families.Binomial(link=link), 1, -1) for link in ("cloglog", "log")),
        *(
            (families.Ordinal(link=link, **CLASSES), y, sign)
            for link in ("logit", "probit")
            for y, sign in ((0, 1), (1, 1), (1, -1), (3, -1))
        ),
        (families.Multinomial(classes=("a", "b")), 1, -1),
        (families.Poisson(), 3, -1),
        (families.NegativeBinomial(2.5), 3, -1),
    ],
    ids=str,
)
def test_a_hopeless_row_pulls_as_its_loss_says(family, y, sign, far):
    eta = sign * far + np.array([[-1e-3, 0.0, 1e-3]])
    rows = family.derivatives(np.full(3, float(y)), eta, np.arange(family.n_parameters) / 2)
    slope, last = rows.gradient[-1], len(rows.gradient) - 1
    assert slope[1] == pytest.approx(np.diff(rows.loss[::2])[0] / 2e-3, rel=1e-5)
    assert rows.observed[last, last][1] == pytest.approx(np.diff(slope[::2])[0] / 2e-3, abs=1e-5)


def test_the_negative_binomial_is_continuous_where_its_formulas_change():
    y, eta = np.arange(8.0), np.full((1, 8), 0.5)
    below, above = (
        families.NegativeBinomial().derivatives(y, eta, np.log([theta])) for theta in (499.9999, 500.0001)
    )
    np.testing.assert_allclose(below.loss, above.loss, rtol=1e-8)
    np.testing.assert_allclose(below.gradient[0], above.gradient[0], rtol=1e-5)
    np.testing.assert_allclose(below.observed[0, 0], above.observed[0, 0], rtol=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: families.Tweedie(0.5),
        lambda: families.NegativeBinomial(-1),
        lambda: families.Poisson(link="logit"),
        lambda: families.Gamma(link="lg"),
    ],
)
def test_bad_arguments_are_refused(make):
    with pytest.raises(SpecError):
        make()
