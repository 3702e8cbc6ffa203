"""Properties of the index over small random surveys with gaps, in every family and method."""

import warnings

import numpy as np
import pytest

import cpgbayes as cpg
from tests import surveys


def fitted_index(model, method):
    """Return the index, and whether fitting or indexing gave a warning."""
    options = {"progressbar": False, "chains": 1, "draws": 1200} if method == "nuts" else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cpg.FitWarning)
        index = model.fit(method, 1, **options).index(
            "year", areas=surveys.AREAS, stratum="stratum"
        )
    return index, any(item.category is cpg.FitWarning for item in caught)


def inside(estimate, table):
    return (table["lower"] <= estimate) & (estimate <= table["upper"])


def check_survey(name, gaps, seed):
    table = surveys.survey(name, gaps, seed)
    model = surveys.model(name, table)
    (mle, warned), (mode, _), (nuts, _) = (fitted_index(model, x) for x in ("mle", "map", "nuts"))
    for index in (mode, nuts):
        assert np.isfinite(index[["estimate", "se", "lower", "upper"]]).all(axis=None)
        assert inside(index["estimate"], index).all()
    assert inside(mode["estimate"], nuts).all()
    assert inside(nuts["estimate"], mode).all()

    values = mle[["estimate", "se", "lower", "upper"]]
    assert warned or np.isfinite(values).all(axis=None)
    assert inside(mle["estimate"], mle)[values.notna().all(axis=1)].all()
    years = table.groupby("year")["catch"]
    least = 1 if name.startswith("truncated") else 0
    catches = years.agg(lambda catch: (catch > least).sum())
    agree = inside(mle["estimate"], nuts)
    assert agree[catches >= 5].all()
    assert warned or agree.all()

    empty, well_fished = (catches == 0) & (years.size() > 1), catches >= 5
    if empty.any() and well_fished.any():
        assert nuts["estimate"][empty].max() < nuts["estimate"][well_fished].min()


@pytest.mark.parametrize("half", [0, 1])
@pytest.mark.parametrize(("seed", "name"), list(enumerate(surveys.MODELS)))
def test_the_methods_agree_or_say_why_not(seed, name, half):
    """Each family meets each kind of gap, in a random pair."""
    gaps = np.random.default_rng(seed).permutation(surveys.GAPS).reshape(2, 2)[half]
    check_survey(name, list(gaps), 2 * seed + half)
