"""Sizes that are checked before anything is allocated. Each is well above real use."""

COEFFICIENTS = 10_000  # their curvature is a dense matrix of 800 MB
FACTOR_LEVELS = 10_000
CLASSES = 200
GROUP_LEVELS = 50_000_000
EFFECTS_PER_LEVEL = 50
SEGMENTS = 10_000  # values of fit_many's `by`
FOLDS = 100
ALPHAS = 1000
FORMULA_CHARACTERS = 500_000
NESTING = 50  # of brackets
EXPRESSION_DEPTH = 200  # a chain such as a + b + c is one deeper for each operator
TERMS = 50_000  # counted as a formula expands, before duplicates are removed
INTERACTION_ORDER = 10
BASIS_COLUMNS = 200  # of one spline or smooth
CONTRAST_LEVELS = 500  # other contrasts than treatment's are written out, with a column for each level
DEGREE = 25  # of a polynomial
SPLINE_DEGREE = 7
LARGEST_NUMBER = 1.7e308  # that is written out; float64 ends just above
MODEL_FILE_BYTES = 2 * 1024**3
