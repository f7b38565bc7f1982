"""Says a model in talglm's terms: as the options of `fit`, and as the flags of the command."""

import talglm
from twin.reference.spec import ElasticNet, Quadratic, term_text

EXPRESSIONS = ("weights", "freq_weights", "offset", "exposure", "filter")


def family_of(family):
    if family.name == "tweedie":
        return talglm.families.Tweedie(family.power)
    if family.name == "negative-binomial" and not family.estimates_theta:
        return talglm.families.NegativeBinomial(family.theta)
    return family.name


def options_of(spec):
    options = {"family": family_of(spec.family), "link": spec.family.link}
    options |= {name: getattr(spec, name).text for name in EXPRESSIONS if getattr(spec, name)}
    if spec.cov != "classical":
        options["cov"] = spec.cov
    if spec.cluster_by:
        options["cluster_by"] = [each.text for each in spec.cluster_by]
    for name in ("bounds", "monotone"):
        if getattr(spec, name):
            options[name] = {term_text(term): value for term, value in getattr(spec, name)}
    if spec.nagq:
        options["nagq"] = spec.nagq
    if not spec.reml:
        options["reml"] = False
    if spec.firth:
        options["penalty"] = talglm.Firth()
    if isinstance(spec.penalty, ElasticNet):
        options["penalty"] = talglm.ElasticNet(**vars(spec.penalty))
    if isinstance(spec.penalty, Quadratic):
        options["penalty"] = talglm.Quadratic(spec.penalty.matrix)
    return options


def fit(spec, data):
    return talglm.fit(spec.formula, data, **options_of(spec))


def flags_of(spec):
    family = spec.family
    flags = ["--formula", spec.formula, "--family", family.name, "--link", family.link]
    if family.name == "tweedie":
        flags += ["--power", family.power]
    if family.name == "negative-binomial" and not family.estimates_theta:
        flags += ["--theta", family.theta]
    for name, value in options_of(spec).items():
        if name in (*EXPRESSIONS, "cov", "nagq"):
            flags += ["--" + name.replace("_", "-"), value]
    for cluster in spec.cluster_by:
        flags += ["--cluster-by", cluster.text]
    flags += ["--firth"] * spec.firth + ["--no-reml"] * (not spec.reml)
    if spec.penalty:
        flags += ["--alpha", spec.penalty.alpha, "--l1-ratio", spec.penalty.l1_ratio]
        flags += ["--standardize"] * spec.penalty.standardize
        flags += [f"--factors={term}={factor}" for term, factor in (spec.penalty.factors or {}).items()]
    flags += [f"--bounds={term_text(term)}={lower},{upper}" for term, (lower, upper) in spec.bounds]
    flags += [f"--monotone={term_text(term)}={direction}" for term, direction in spec.monotone]
    return [str(flag) for flag in flags]
