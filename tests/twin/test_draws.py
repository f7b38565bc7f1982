"""The quick share of the draws. `make twin` makes the long run."""

import pytest

from twin import trial

FIRST_SEEDS = range(100)
SEEDS_THAT_FOUND_FAULTS = [
    476,
    682,
    1052,
    1064,
    1101,
    1256,
    4302,
    4598,
    7768,
    10589,
    11523,
    12913,
    13178,
    14756,
    14872,
    17921,
    21637,
    40818,
]


@pytest.mark.parametrize("seed", [*FIRST_SEEDS, *SEEDS_THAT_FOUND_FAULTS])
def test_a_draw_equals_the_twin_or_is_refused(seed):
    outcome = trial.run(seed)
    assert outcome.status != "failed", str(outcome)
