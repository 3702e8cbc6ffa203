import numpy as np
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.stats import truncated_negbinomial

FORMULA = "count ~ year + temperature + offset(log(hooks))"


@pytest.fixture(scope="module")
def sets():
    return cpg.datasets.logbook(sets=900).query("count > 0")


def excess(sets, formula=FORMULA, family="truncated_negbinomial", **options):
    return cpg.glmm(formula, sets, family, "excess", **options)


@pytest.mark.parametrize("family", ["truncated_poisson", "truncated_negbinomial"])
def test_is_the_numerical_slope_of_the_log_untruncated_mean(sets, family):
    fit = excess(sets, family=family).fit("mle")
    near = sets.iloc[[0, 0, 0]].assign(year=1990 + np.array([-1e-3, 0, 1e-3]))
    untruncated = np.log(fit.predict(near, "untruncated_mean")["estimate"].to_numpy())
    found = fit.corrected_slopes(at=fit.predict(near)["estimate"].iloc[1])
    slope = (untruncated[2] - untruncated[0]) / 2e-3
    assert found.loc["year", "estimate"] == pytest.approx(slope, rel=1e-6)
    assert list(found.index) == ["year", "temperature"]
    ratios = found.drop(columns="factor") / fit.summary().loc[found.index]
    assert_allclose(ratios, found["factor"].iloc[0])


def test_a_size_of_one_needs_no_correction(sets):
    found = excess(sets, fixed={"alpha": 1}).fit("mle").corrected_slopes()
    assert_allclose(found["factor"], 1)


def test_the_default_point_is_the_mean_count_with_its_frequencies(sets):
    sets = sets.assign(n=1 + 2 * (sets["count"] > 3))
    fit = excess(sets, frequency="n").fit("mle")
    mean = np.repeat(sets["count"], sets["n"]).mean()
    expected = truncated_negbinomial.correction_factor(mean, fit.summary().loc["alpha", "estimate"])
    assert_allclose(fit.corrected_slopes()["factor"], expected)


def test_precision_that_only_relabels_the_size_changes_nothing(sets):
    plain = excess(sets).fit("mle").corrected_slopes()
    weighted = excess(sets.assign(w=4), precision="w").fit("mle").corrected_slopes()
    assert_allclose(weighted, plain, rtol=1e-4)


def test_each_draw_has_its_own_factor(sets):
    fit = excess(sets).fit("nuts", seed=1, draws=400, chains=2)
    posterior = fit.idata.posterior
    factors = truncated_negbinomial.correction_factor(sets["count"].mean(), posterior["alpha"])
    draws = factors * posterior["year"].to_numpy()
    expected = [
        draws.mean(),
        draws.std(ddof=1),
        *np.quantile(draws, [0.025, 0.975]),
        factors.mean(),
    ]
    assert factors.std() > 0.01
    assert_allclose(fit.corrected_slopes().loc["year"], expected)


def test_contrasts_are_corrected_but_levels_are_not(sets):
    sets = sets.assign(warm=np.where(sets["temperature"] > 24, "yes", "no"))
    assert len(excess(sets, "count ~ warm + year").fit("mle").corrected_slopes()) == 2
    found = excess(sets, "count ~ 0 + warm + year").fit("mle").corrected_slopes()
    assert list(found.index) == ["year"]


def test_refusals(sets):
    with pytest.raises(cpg.InputError, match="already act on the untruncated mean"):
        cpg.glmm(FORMULA, sets, "truncated_poisson").fit("mle").corrected_slopes()
    with pytest.raises(cpg.InputError, match="must exceed 1"):
        excess(sets).fit("mle").corrected_slopes(at=0.5)
    with pytest.raises(cpg.InputError, match="no slope"):
        excess(sets, "count ~ 1").fit("mle").corrected_slopes()
    with pytest.raises(cpg.InputError, match="dispersion formula"):
        excess(sets, dispersion="~ year").fit("mle").corrected_slopes()
