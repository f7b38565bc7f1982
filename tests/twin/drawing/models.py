"""Draws the model: its family, terms, structure and options."""

from dataclasses import replace

from twin.drawing import terms as menu
from twin.drawing.columns import WIDE
from twin.reference import families
from twin.reference.classes import Multinomial, Ordinal
from twin.reference.spec import Spec
from twin.reference.variables import Flag, factor, number

# Each family has a weight, and its links. The first link is drawn most.
FAMILIES = {
    "gaussian": (5, families.Gaussian, ["identity", "identity", "log", "inverse"]),
    "binomial": (4, families.Binomial, ["logit", "probit", "cloglog", "cauchit", "log"]),
    "quasibinomial": (1, families.QuasiBinomial, ["logit", "probit"]),
    "poisson": (3, families.Poisson, ["log", "sqrt", "identity"]),
    "quasipoisson": (1.5, families.QuasiPoisson, ["log", "sqrt"]),
    "gamma": (2, families.Gamma, ["log", "inverse", "identity"]),
    "inverse-gaussian": (1, families.InverseGaussian, ["log", "inverse-squared"]),
    "tweedie": (1.5, lambda link: families.Tweedie(link, 1.4), ["log"]),
    "given theta": (1, lambda link: families.NegativeBinomial(link, 2.5), ["log", "sqrt"]),
    "estimated theta": (1.5, lambda link: families.NegativeBinomial(link, estimates_theta=True), ["log"]),
    "ordinal": (1.5, Ordinal, ["logit", "probit"]),
    "multinomial": (1.5, Multinomial, ["logit"]),
}

ROBUST = {"classical": 6, "observed": 1, "HC0": 1, "HC1": 1, "clusters": 3}
MODEL_BASED = {"classical": 5, "observed": 1}
EVERY_COVARIANCE = ROBUST | {"HC2": 1, "HC3": 1}

# Each structure has a weight, and the covariances that usually go with it. Its parts are joined by " + ".
STRUCTURES = {
    "plain": (40, EVERY_COVARIANCE),
    "absorbed": (17, EVERY_COVARIANCE),
    "random": (9, MODEL_BASED),
    "ridge": (6, EVERY_COVARIANCE),
    "quadratic": (3, EVERY_COVARIANCE),
    "lasso": (9, {"classical": 1}),
    "elastic net": (5, {"classical": 1}),
    "smooth": (6, EVERY_COVARIANCE),
    "absorbed + ridge": (2, EVERY_COVARIANCE),
    "random + ridge": (1, MODEL_BASED),
    "absorbed + lasso": (1.5, {"classical": 1}),
    "random + lasso": (1, {"classical": 1}),
    "lasso + smooth": (1, {"classical": 1}),
    "absorbed + random": (2, MODEL_BASED),
    "absorbed + random + smooth": (0.5, MODEL_BASED),
    "absorbed + random + elastic net + smooth": (0.5, {"classical": 1}),
    "absorbed + smooth": (2, EVERY_COVARIANCE),
    "random + smooth": (2, MODEL_BASED),
    "ridge + smooth": (1, EVERY_COVARIANCE),
    "quadratic + smooth": (0.5, EVERY_COVARIANCE),
}
PENALTIES = {"ridge", "quadratic", "lasso", "elastic net"}
UNUSUAL = 0.03  # the chance of an option that the table of combinations may refuse


def is_unbounded(family):
    """Return whether every η is allowed, so that a model needs no intercept and takes any offset."""
    if family.link == "identity":
        return family.name == "gaussian"
    if family.link == "log":
        return not isinstance(family, families.QuasiBinomial)
    return family.link in ("logit", "probit", "cloglog", "cauchit")


def draw_model(dice, features):
    """Return a model without its penalty, which needs the data. Each choice is noted in `features`."""
    family = draw_family(dice, features)
    structure = dice.weighted({name: weight for name, (weight, _) in STRUCTURES.items()})
    if family.name == "multinomial" and not dice.chance(UNUSUAL):  # it takes no groups
        structure = dice.pick("plain", "plain", "smooth", "ridge", "quadratic", "lasso", "elastic net")
    features["structure"] = structure.split(" + ")
    spec = Spec(family, number("y"), draw_terms(dice, features))
    for step in (with_groups, with_response, with_weights, with_offsets, with_filter):
        spec = step(dice, spec, features)
    if is_unbounded(family) and family.name != "ordinal" and not spec.absorbed and dice.chance(0.1):
        features["terms"].append("no intercept")
        spec = replace(spec, has_intercept=False)
    return with_covariance(dice, spec, STRUCTURES[structure][1], features)


def with_criterion(dice, spec, features):
    """Return the model, perhaps with `reml=False`, `nagq=1` or Firth's penalty."""
    family = spec.family
    is_linear = (family.name, family.link) == ("gaussian", "identity")
    if spec.random and is_linear and not spec.has_smooth and dice.chance(0.4):
        features["options"].append("reml=False")
        return replace(spec, reml=False)
    if spec.random and not (is_linear or spec.absorbed) and dice.chance(0.5):
        features["options"].append("nagq=1")
        return replace(spec, nagq=1)
    has_jeffreys = family.name in ("binomial", "poisson") and is_unbounded(family)
    if has_jeffreys and features["structure"] == ["plain"] and dice.chance(0.3):
        features["options"].append("Firth")
        return replace(spec, firth=True, cov=dice.weighted(MODEL_BASED), cluster_by=())
    return spec


def draw_family(dice, features):
    name = dice.weighted({name: entry[0] for name, entry in FAMILIES.items()})
    _, make, links = FAMILIES[name]
    link = links[0] if dice.chance(0.5) else dice.pick(*links)
    features["family"], features["link"] = [name], [link]
    return make(link)


def draw_terms(dice, features):
    terms, used, features["terms"] = [], set(), []
    if "smooth" in features["structure"]:
        features["smooths"] = []
        for name in dice.some(list(menu.SMOOTHS), dice.pick(1, 1, 2, 3)):
            columns = {column for variable in menu.SMOOTHS[name] for column in variable.columns}
            if not columns & used:
                terms += menu.added(*menu.SMOOTHS[name])
                used |= columns
                features["smooths"].append(name)
    for name in dice.some(list(menu.TERMS), dice.pick(1, 2, 2, 3, 3, 4)):
        columns = {column for term in menu.TERMS[name] for variable in term for column in variable.columns}
        if not columns & used:
            terms += menu.TERMS[name]
            used |= columns
            features["terms"].append(name)
    if {"ridge", "lasso", "elastic net"} >= set(features["structure"]) and dice.chance(0.15):
        terms += menu.added(*map(number, WIDE))
        features["terms"].append("more columns than rows")
    return tuple(terms)


def with_groups(dice, spec, features):
    for part, groups in (("absorbed", menu.ABSORBED), ("random", menu.RANDOM)):
        if part in features["structure"]:
            name = dice.pick(*groups)
            features[part] = [name]
            spec = replace(spec, **{part: groups[name]})
    return spec


def with_response(dice, spec, features):
    if spec.family.has_classes:
        return replace(spec, response=factor("y"))
    if not isinstance(spec.family, families.QuasiBinomial):
        return spec
    forms = {
        "0 or 1": {},
        "boolean": {"response": Flag("y", ("y",))},
        "text": {"response": factor("y")},
        "cbind": {"trials": number("trials")},
        "proportion": {"weights": number("trials")},
    }
    form = dice.pick(*forms)
    features["response"] = [form]
    return replace(spec, **forms[form])


def with_weights(dice, spec, features):
    if not (spec.weights or spec.trials) and dice.chance(0.3):
        features["options"].append("weights")
        spec = replace(spec, weights=number("w"))
    if dice.chance(0.2):
        features["options"].append("freq_weights")
        spec = replace(spec, freq_weights=number("n"))
    return spec


def with_offsets(dice, spec, features):
    if not is_unbounded(spec.family) or (spec.family.name == "multinomial" and not dice.chance(UNUSUAL)):
        return spec
    forms = {"offset": {"offset": number("o")}, "offset()": {"offset_terms": (number("o"),)}}
    if spec.family.link == "log":
        forms |= {
            "exposure": {"exposure": number("e")},
            "offset(log(e))": {"offset_terms": (menu.log("e"),)},
            "exposure and offset": {"exposure": number("e"), "offset": number("o")},
            "two offset()": {"offset_terms": (menu.log("e"), number("o"))},
        }
    if not dice.chance(0.08 * len(forms)):
        return spec
    form = dice.pick(*forms)
    features["options"].append(form)
    return replace(spec, **forms[form])


def with_filter(dice, spec, features):
    if not dice.chance(0.3):
        return spec
    name = dice.pick(*menu.FILTERS)
    features["filter"] = [name]
    return replace(spec, filter=menu.FILTERS[name])


def with_covariance(dice, spec, usual, features):
    if spec.family.has_classes:
        usual = {name: weight for name, weight in usual.items() if name in ROBUST}
    name = dice.weighted(EVERY_COVARIANCE if dice.chance(UNUSUAL) else usual)
    if name != "clusters":
        features["covariance"] = [name]
        return replace(spec, cov=name)
    name = dice.pick(*menu.CLUSTERS)
    features["covariance"] = [f"clusters: {name}"]
    return replace(spec, cluster_by=menu.CLUSTERS[name])
