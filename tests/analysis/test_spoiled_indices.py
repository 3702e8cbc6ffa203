"""However a grid or a table is spoiled, the index is unchanged or the user is told."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests.analysis import spoiling

# One survey for each model. Their fits are kept, so a spoiled grid costs only its index.
SURVEYS = st.integers(0, len(spoiling.MODELS) - 1)
SEEDS = st.integers(0, 10**6)
SAFE = ("unchanged", "warned", "refused")
# These change nothing that matters, so a warning or a refusal would be a fault too.
HARMLESS = (
    spoiling.repeat_grid_by_year,
    spoiling.repeat_grid_by_retyped_year,
    spoiling.change_units_throughout,
    spoiling.retype_year,
    spoiling.rename_year,
)


def check(spoil, survey, seed):
    sound = spoiling.analysis(survey)
    assert sound.outcome[1] == set(), "a false alarm"
    verdict = spoiling.verdict(sound, spoil(sound, np.random.default_rng(seed)))
    assert verdict in (SAFE[:1] if spoil in HARMLESS else SAFE)


@pytest.mark.parametrize("spoil", spoiling.GRID_SPOILERS)
@settings(max_examples=6, phases=[Phase.generate])
@given(survey=SURVEYS, seed=SEEDS)
def test_a_spoiled_grid(spoil, survey, seed):
    check(spoil, survey, seed)


@pytest.mark.parametrize("spoil", spoiling.TABLE_SPOILERS)
@settings(max_examples=3, phases=[Phase.generate])
@given(survey=SURVEYS, seed=SEEDS)
def test_a_spoiled_table(spoil, survey, seed):
    check(spoil, survey, seed)
