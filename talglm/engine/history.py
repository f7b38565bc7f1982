"""The record of what a fit has read."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Read:
    """One row of a fit's history."""

    purpose: str
    is_pass: bool  # all rows of all the model's columns
    rows: int
    seconds: float
    objective: float = float("nan")
    step: float = float("nan")
