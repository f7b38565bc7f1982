"""The expression language of terms, filters and weights: parsing, checking and evaluating it."""
