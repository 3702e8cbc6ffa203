import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cpgbayes as cpg

FORMULA = "count ~ year + temperature + offset(log(hooks))"


@pytest.fixture(scope="module")
def sets():
    return cpg.datasets.logbook(sets=1500).query("count > 0")


def test_poisson_frequencies_with_weights_and_a_pooled_tail():
    data = pd.DataFrame({"y": [0, 1, 2, 4, 9], "n": [30, 40, 20, 9, 1]})
    found = cpg.glmm("y ~ 1", data, "poisson", frequency="n").fit("mle").rootogram(4)
    law = stats.poisson(1.25)
    chance = np.r_[law.pmf(range(4)), law.sf(3)]
    assert_array_equal(found.index, range(5))
    assert_array_equal(found["observed"], [30, 40, 20, 0, 10])
    assert_allclose(found["expected"], 100 * chance, rtol=1e-5)
    assert_allclose(found["sd"], np.sqrt(100 * chance * (1 - chance)), rtol=1e-5)


@pytest.mark.parametrize("method", ["mle", "nuts"])
def test_matches_the_frequencies_of_replicates(sets, method):
    options = {"draws": 400, "chains": 2} if method == "nuts" else {}
    fit = cpg.glmm(FORMULA, sets, "truncated_negbinomial").fit(method, seed=1, **options)
    found = fit.rootogram(6)
    replicates = np.minimum(fit.simulate(800, seed=2), 6)
    frequencies = np.array([(replicates == count).sum(axis=1) for count in range(1, 7)])
    assert_allclose(found["expected"], frequencies.mean(axis=1), atol=2)
    assert_allclose(found["sd"], frequencies.std(axis=1), rtol=0.1)


def test_passes_the_true_family_and_catches_the_poisson(sets):
    def worst(family):
        found = cpg.glmm(FORMULA + " + (1|vessel)", sets, family).fit("mle").rootogram()
        assert_allclose(found[["observed", "expected"]].sum(), len(sets))
        return ((found["observed"] - found["expected"]) / found["sd"]).loc[:8].abs().max()

    assert worst("truncated_negbinomial") < 3
    assert worst("truncated_poisson") > 4


def test_refusals(sets):
    with pytest.raises(cpg.InputError, match="is for counts"):
        cpg.glmm(FORMULA, sets, "gamma").fit("mle").rootogram()
    with pytest.raises(cpg.InputError, match="from 2 to"):
        cpg.glmm(FORMULA, sets, "truncated_poisson").fit("mle").rootogram(1)
