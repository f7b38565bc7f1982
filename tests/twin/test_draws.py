"""The quick share of the draws. `make twin` makes the long run."""

import pytest

from twin import trial

FIRST_SEEDS = range(100)


@pytest.mark.parametrize("seed", FIRST_SEEDS)
def test_a_draw_equals_the_twin_or_is_refused(seed):
    outcome = trial.run(seed)
    assert outcome.status != "failed", str(outcome)
