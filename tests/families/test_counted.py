"""The Poisson-Gamma model with counts: its joint density, its checks and its refusals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cpgbayes as cpg
from cpgbayes.description.fitted import fitted_inputs
from cpgbayes.families.counted import CountedFamily
from cpgbayes.workflow.replication import simulated_model
from tests import zoo
from tests.families.totals import total

FAMILY = CountedFamily("n")
OBSERVED = np.array([[0, 0], [0, np.nan], [2.5, 1], [2.5, np.nan], [70, 45], [0.1, 3]])
INPUTS = [np.linspace(-1, 2, 6), np.linspace(0.5, 0, 6), 0.4]


def joint(observed, log_lam, log_summand, log_alpha):
    (y, n), (lam, summand, alpha) = observed.T, map(np.exp, (log_lam, log_summand, log_alpha))
    given = np.where(n > 0, stats.gamma.logpdf(y, n * alpha, scale=summand / alpha), 0)
    marginal = cpg.stats.poisson_gamma.logpdf(y, lam, summand, alpha)
    return np.where(np.isnan(n), marginal, stats.poisson.logpmf(n, lam) + given)


def test_density_and_derivatives_with_and_without_a_count():
    frequency = np.arange(1.0, 7)
    likelihood = FAMILY.likelihood(OBSERVED, frequency)
    value, gradient, hessian = likelihood.derivatives(INPUTS)
    assert_allclose(FAMILY.logpdf(OBSERVED, INPUTS), joint(OBSERVED, *INPUTS), rtol=1e-12)
    assert_allclose(value, frequency * joint(OBSERVED, *INPUTS), rtol=1e-12)
    for k in range(3):
        up, down = (
            likelihood.derivatives([x + h * (j == k) for j, x in enumerate(INPUTS)])
            for h in (1e-5, -1e-5)
        )
        assert_allclose(gradient[k], (up.value - down.value) / 2e-5, rtol=1e-6, atol=1e-7)
        assert_allclose(hessian[k], (up.gradient - down.gradient) / 2e-5, rtol=1e-6, atol=1e-7)
        for j in range(3):
            assert not hessian[k, j, ~FAMILY.couples(OBSERVED, k, j)].any()


@pytest.mark.parametrize("rows", [slice(None), [0, 2, 4], [0, 1, 2, 3], [3, 3]])
def test_the_samplers_total_is_the_sum_of_the_rows(rows):
    frequency, inputs = np.arange(1.0, 7)[rows], [INPUTS[0][rows], INPUTS[1][rows], INPUTS[2]]
    likelihood = FAMILY.likelihood(OBSERVED[rows], frequency)
    value, gradient, _ = likelihood.derivatives(inputs)
    found, slopes = total(likelihood, inputs)
    assert found == pytest.approx(value.sum())
    assert_allclose(np.hstack(slopes), np.r_[gradient[0], gradient[1], gradient[2].sum()])


def test_pointwise_likelihoods_are_joint():
    fit = zoo.fit("counted", "nuts")
    state = fit.result.draws[0, 0]
    expected = joint(fit.structure.observed, *fitted_inputs(fit.structure, state))
    assert_allclose(fit.idata.log_likelihood["catch"][0, 0], expected, rtol=1e-10)
    quick = zoo.quietly(zoo.model("counted", zoo.FIXED))
    folds = cpg.kfold(quick.model, 4, seed=1, workers=1, progressbar=False)
    assert quick.loglik - 25 < folds["elpd"].sum() < quick.loglik


def test_flathead_match_a_poisson_and_a_weighted_gamma_fitted_apart(shared_table):
    tows, size = shared_table("tiger_flathead.csv"), "~ bathymetry"
    number = "~ poly(bathymetry, 2) + poly(coast, 3) + offset(log(area_ha))"
    both = zoo.quietly(cpg.pgm(f"weight_kg {number}", tows, size, count="count"))
    caught = tows.query("count > 0").eval("each = weight_kg / count")
    counts = cpg.glmm(f"count {number}", tows, "poisson").fit("mle")
    weights = cpg.glmm(f"each {size}", caught, "gamma", precision="count").fit("mle")
    assert_allclose(both.summary(), np.vstack([counts.summary(), weights.summary()]), rtol=1e-4)
    jacobian = np.log(caught["count"]).sum()
    assert both.loglik == pytest.approx(counts.loglik + weights.loglik - jacobian, abs=1e-6)


def test_the_checks_say_that_lingcod_counts_are_overdispersed(shared_table):
    formula = "catch_kg ~ C(year) + offset(log(area_swept_ha)) + (1|stratum)"
    model = cpg.pgm(formula, shared_table("lingcod_trawl.csv"), count="count")
    assert "known in 6,446 rows" in repr(model)
    with pytest.warns(cpg.FitWarning, match="counts in 'count' are overdispersed"):
        fit = model.fit("mle", seed=1)
    assert "do not reproduce the share of zeros" in repr(fit.check())
    assert "overdispersed" not in repr(zoo.fit("counted").check())


def test_without_any_count_it_is_the_plain_model_and_compares_with_no_other():
    counted, plain = zoo.fit("counted"), zoo.fit("pgm")
    blank = zoo.quietly(counted.model.with_response(counted.structure.y))
    assert blank.loglik == pytest.approx(plain.loglik, abs=1e-6)
    assert "only weights are fitted" in repr(blank.check())
    assert counted.summary().at["Intercept", "se"] < plain.summary().at["Intercept", "se"]
    with pytest.raises(cpg.InputError, match="same `count`"):
        cpg.compare([counted, plain])


def test_a_replicate_has_new_counts_where_the_data_had_them():
    fit = zoo.quietly(zoo.model("counted", zoo.FIXED, zoo.table("counted", 3000)))
    again = simulated_model(fit.model, fit.result.point, np.random.default_rng(1))
    old, new = fit.model.data["fish"], again.data["fish"]
    assert (new.dropna() != old.dropna()).mean() > 0.5
    summary = zoo.quietly(again).summary()
    assert (np.abs(summary["estimate"] - fit.summary()["estimate"]) < 4 * summary["se"]).all()


def test_a_missing_count_drops_no_row_when_other_values_do():
    data = zoo.table("counted").assign(other=lambda x: x.index)
    data.loc[[1, 2], "depth"] = np.nan
    with pytest.warns(cpg.FitWarning, match="Dropped 2 of"):
        model = zoo.model("counted", data=data)
    wider = model.update(summand="~ other").data
    assert list(wider["other"]) == list(data.index.drop([1, 2]))


@pytest.mark.parametrize(
    ("weight", "count", "words"),
    [
        (3.0, 0, "positive where the count 'fish' is zero.*rows 7, 30"),
        (0.0, 2, "zero where the count 'fish' is positive.*rows 7, 30"),
        (3.0, -1, "negative count"),
        (3.0, 1.5, "not a whole number"),
        (3.0, np.inf, "'fish' is infinite"),
    ],
)
def test_counts_that_cannot_go_with_the_weight_are_named(weight, count, words):
    data = zoo.table("counted")
    data.loc[[7, 30], ["catch", "fish"]] = weight, count
    with pytest.raises(cpg.InputError, match=words):
        zoo.model("counted", data=data)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [({"count": "fishes"}, "'fish'"), ({"count": 3}, "name"), ({"precision": "hooks"}, "offset")],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(cpg.InputError, match=words):
        zoo.model("counted", **arguments)
