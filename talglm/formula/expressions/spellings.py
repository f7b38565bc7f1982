"""Other tools' names for talglm's functions, and advice for the functions that it lacks."""

SYNONYMS = {
    "ceil": "ceiling", "minimum": "pmin", "maximum": "pmax", "where": "ifelse", "if_else": "ifelse",
    "isnan": "is.na", "isna": "is.na", "pd.isna": "is.na", "isnull": "is.na", "pd.isnull": "is.na",
}  # fmt: skip

_WHOLE_FACTOR = "It can only be a whole variable of a term. Inside an expression, leave it out."
# Each key lists the functions that share the advice.
_ADVICE = {
    "offset": "It can only be added to the formula, as a term of its own: + offset(log(e)).",
    "C i as.factor relevel": _WHOLE_FACTOR,
    "as.character": "For a factor, write C(x). Inside an expression, leave it out.",
    "ordered as.ordered": "Write factor(x, levels=c(...)), or C(x, contr.poly) for R's contrasts.",
    "Treatment": 'Write C(x, Treatment("level")).',
    "Q": 'It takes the name of a column in quotes, as in Q("net cost").',
    "c seq": "A list can only be an option, as of cut, or follow %in% in a call, as in I(g %in% c(1, 2)).",
    "isin": "Test for members with a list in square brackets, as in k in [1, 2].",
    "between": "Write low <= x <= high.",
    "interaction": "Write a:b.",
    "as.integer astype": "Write as.numeric(x), or trunc(x) for its whole part.",
    "as.Date as.POSIXct Timestamp to_datetime": "Compare a date with text, as in t >= '2024-01-31'.",
    "fillna": "Write fillna(x, value).",
    "notna notnull complete.cases": "Write !is.na(x).",
    "coalesce replace_na nan_to_num": "Write fillna(x, value).",
    "ln": "Write log(x).",
    "logit qlogis": "Write log(p / (1 - p)).",
    "pow": "Write a power as I(x ** 2).",
    "min max": "For the lesser or greater in each row, write pmin(x, y) or pmax(x, y).",
    "mean sd std": "To centre or standardise a column, write center(x) or scale(x).",
    "standardize": "Write scale(x). As in R, its standard deviation divides by n - 1.",
    "quantile qcut": "Write the breaks out, as in cut(x, c(0, 10, 50, Inf)).",
    "fct_lump fct_lump_min": "Write lump(g, min_rows).",
    "cr rcs": "For a natural cubic spline write ns(x, df=4), and for a penalised one s(x).",
    "cc": "Cyclic splines are not supported. Write sin(2 * pi * x / period) + cos(2 * pi * x / period).",
    "t2": "For a tensor smooth, write te(x, z).",
    "wday weekdays dayofweek": "Write weekday(t), which is 0 for Monday and 6 for Sunday.",
}
FOREIGN_FUNCTIONS = {name: advice for names, advice in _ADVICE.items() for name in names.split()}
# Advice for an option that talglm's function lacks, by the names of the two.
FOREIGN_OPTIONS = {
    ("bs", "include_intercept"): "write intercept=",
    ("bs", "lower_bound"): "write Boundary.knots=c(low, high)",
    ("bs", "upper_bound"): "write Boundary.knots=c(low, high)",
    ("pmin", "na.rm"): "fill missing values first, with fillna(x, value)",
    ("pmax", "na.rm"): "fill missing values first, with fillna(x, value)",
}
