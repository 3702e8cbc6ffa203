"""The verdict on a quick fit: its three answers, its causes, and the importance check."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cpgbayes as cpg
from cpgbayes.analysis.verdict.agreement import judge
from cpgbayes.analysis.verdict.causes import main_cause
from cpgbayes.analysis.verdict.quantities import Quantities
from cpgbayes.analysis.verdict.reference import Reference
from cpgbayes.analysis.verdict.weighting import weighted_draws
from cpgbayes.inference.result import describe_draws
from tests import known_causes as cases
from tests import zoo

LINGCOD = Path(__file__).parents[3] / "shared" / "data" / "lingcod_trawl.csv"
pytestmark = pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")


@pytest.fixture(scope="module")
def quick():
    return cases.large_glm(np.random.default_rng(1)).fit("mle", seed=1)


def made_up_posterior(quick, draws, error_ratio=1.0, shift=0.0):
    """Return independent draws with no Monte Carlo error in any parameter's own quantiles."""
    rng = np.random.default_rng(1)
    result, structure = quick.result, quick.structure
    scores = stats.norm.ppf((np.arange(draws) + 0.5) / draws)
    z = np.column_stack([rng.permutation(scores) for _ in result.point])
    states = result.point + result.gaussian.sd * (z + shift) / error_ratio
    summary = pd.DataFrame(describe_draws(structure.natural(states)), structure.free_names)
    made_up = replace(result, method="ep", summary=summary, draws=states[None], gaussian=None)
    return cpg.Fit(quick.model, made_up)


def test_errors_an_eighth_too_small_need_more_than_2000_draws_and_then_differ(quick):
    table = cpg.compare_uncertainty(quick, made_up_posterior(quick, 2000, 0.87))
    assert_allclose(table["coverage"], 2 * stats.norm.cdf(1.96 * 0.87) - 1, atol=0.001)
    assert set(table["verdict"]) == {"too few draws"}
    assert "fit agrees with the posterior on all" not in repr(table)
    assert set(table["cause"]) == {""}
    needed = table.attrs["draws_needed"]
    assert f"About {needed:,} draws in all would tell, in place of 2,000" in repr(table)

    longer = cpg.compare_uncertainty(quick, made_up_posterior(quick, needed, 0.87))
    assert set(longer["verdict"]) == {"differs"}
    assert longer.attrs["draws_needed"] is None
    shorter = cpg.compare_uncertainty(quick, made_up_posterior(quick, needed // 4, 0.87))
    assert shorter.attrs["verdict"] == "too few draws"


@pytest.mark.parametrize(
    ("error_ratio", "shift", "verdict"),
    [
        (1.0, 0.0, "agrees"),
        (1.4, 1.1, "agrees"),  # far off and too wide, yet it holds 95%
        (0.91, 0.48, "differs"),  # each is small, but together they leave 89%
        (2.0, 0.0, "differs"),  # it holds everything, by being twice as wide as it need be
    ],
)
def test_the_verdict_follows_the_coverage(quick, error_ratio, shift, verdict):
    table = cpg.compare_uncertainty(quick, made_up_posterior(quick, 4000, error_ratio, shift))
    reach = 1.96 * error_ratio
    exact = stats.norm.cdf(reach - shift) - stats.norm.cdf(-reach - shift)
    assert_allclose(table["coverage"], exact, atol=0.001)
    assert set(table["verdict"]) == {verdict}


@pytest.mark.parametrize("width_ratio", [0.7, 1.0, 1.6])
def test_a_coverage_of_0_945_agrees_and_one_of_0_859_differs_whatever_the_width(width_ratio):
    found = judge(np.array([0.945, 0.859]), np.full(2, width_ratio), np.full(2, 1000))
    assert list(found.verdict) == ["agrees", "differs"]


@pytest.mark.parametrize("draws", [100, 400, 2000, 20_000])
def test_monte_carlo_error_seldom_gives_the_wrong_answer(draws):
    def share(answer, coverage):
        inside = np.arange(draws + 1)
        found = judge(inside / draws, np.ones(draws + 1), np.full(draws + 1, draws))
        return stats.binom.pmf(inside, draws, coverage)[found.verdict == answer].sum()

    assert share("differs", 0.95) < 1e-3
    assert share("differs", 0.925) < 0.015
    assert share("agrees", 0.90) < 0.01


def test_enough_draws_decide_even_a_value_on_a_limit():
    coverage, width = np.meshgrid(np.linspace(0.9, 1, 201), [1, 1.249, 1.251, np.inf])
    assert "too few draws" not in judge(coverage, width, np.full(coverage.shape, 20_000)).verdict


def test_chains_that_repeat_themselves_count_for_fewer_draws():
    posterior = zoo.fit("tweedie", "nuts")
    stuck = np.repeat(posterior.result.draws[:, :20], 100, axis=1)
    fit = cpg.Fit(posterior.model, replace(posterior.result, draws=stuck))
    # There are 40 different draws, each 100 times over.
    assert 15 < np.median(Reference(fit.answers, Quantities()).effective_draws) < 100


@pytest.mark.parametrize(
    ("case", "cause", "remedy"),
    [
        (cases.wrong_prior, "prior", "It is the posterior that is in doubt, and not the quick fit"),
        (cases.wrong_prior_among_vessels, "prior", "conflicts with the data"),
        (cases.wrong_prior_of_strata, "prior", "The prior of a,"),
        (cases.true_strong_prior, "prior", "refit with other plausible priors"),
        (cases.few_cells, "low variances", "too narrow, because it underestimates 1|stratum:year"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_known_cause_is_named_with_its_remedy(case, cause, remedy):
    model = case(np.random.default_rng(1))
    by = "year" if "year" in model.data else "stratum"
    mle = model.fit("mle", seed=1)
    by_nuts = cpg.compare_uncertainty(mle, zoo.quietly(model, "nuts", draws=None), index=by)
    for table in (by_nuts, mle.importance_check(2000, index=by)):
        assert (table.attrs["verdict"], table.attrs["cause"]) == ("differs", cause)
        assert remedy in table.attrs["description"]
        assert "not to be trusted" not in table.attrs["description"]
        assert ("reml=True" in table.attrs["description"]) == (cause == "low variances")


def test_reml_is_advised_where_it_agrees_and_is_not_blamed_for_low_variances():
    rng = np.random.default_rng(2)
    year, stratum = np.divmod(np.arange(144) % 36, 6)
    mean = 30 * np.exp(rng.normal(0, 0.3, (6, 6))[year, stratum])
    data = pd.DataFrame({"year": year, "stratum": stratum, "catch": rng.poisson(mean)})
    model = cpg.glmm("catch ~ C(year) + C(stratum) + (1|stratum:year)", data, family="poisson")
    posterior = zoo.quietly(model, "nuts", chains=4, draws=2000)
    table = cpg.compare_uncertainty(model.fit("mle"), posterior, index="year")
    assert table.attrs["sentences"]["advice"].startswith("Use reml=True")
    restricted = cpg.compare_uncertainty(model.fit("mle", reml=True), posterior, index="year")
    assert restricted.attrs["verdict"] != "differs"
    assert "low variances" not in set(restricted["cause"])


def test_laplace_is_blamed_where_each_effect_rests_on_one_small_count():
    model = cases.sparse_stations(np.random.default_rng(0))
    table = cpg.compare_uncertainty(model.fit("mle"), zoo.quietly(model, "nuts", draws=300))
    assert table.attrs["cause"] == "approximation"
    assert "of these records are zeros" in repr(table)
    # With so many effects the weights are useless, and no cause is guessed at.
    check = model.fit("mle").importance_check(1000, seed=1)
    assert set(check["verdict"]) == {"too few draws"}
    assert "too far from Gaussian" in repr(check)
    assert not check.attrs["trusted"]


def test_a_mode_with_other_priors_differs_by_the_prior():
    model = cases.wrong_prior(np.random.default_rng(1))
    mode = model.update(priors=None).fit("map")
    table = cpg.compare_uncertainty(mode, zoo.quietly(model, "ep"))
    assert table.attrs["cause"] == "prior"
    assert "The two fits have different priors" in repr(table)


def test_no_cause_is_named_for_a_fit_that_did_not_converge(quick):
    lost = cpg.Fit(quick.model, replace(quick.result, converged=False))
    table = cpg.compare_uncertainty(lost, made_up_posterior(quick, 2000, 0.5))
    assert table.attrs["cause"] == "unknown"
    assert "The cause is not known" in repr(table)


@pytest.mark.parametrize(
    ("causes", "main"),
    [
        (["", ""], ""),
        (["prior", "prior", "unknown", ""], "prior"),
        (["prior", "approximation", "low variances"], "unknown"),
        (["prior", "both", "unknown", "low variances"], "prior"),
    ],
)
def test_the_main_cause_is_that_of_half_the_differences(causes, main):
    assert main_cause(pd.Series(causes)) == main


def test_draws_from_the_priors_are_refused(quick):
    prior = quick.model.fit("prior", seed=1, draws=200)
    for call in (
        lambda: cpg.compare_uncertainty(quick, prior),
        lambda: cpg.compare([prior, prior]),
        lambda: cpg.kfold(quick, method="prior"),
        lambda: cpg.retrospective(prior, "year", 1),
    ):
        with pytest.raises(cpg.InputError, match="the data"):
            call()


class LongTail:
    """The log of an exponential variable beside a normal one, whitened at the mode."""

    size = 2

    def __call__(self, z):
        return z[0] - np.exp(z[0]) - z[1] ** 2 / 2, None


@pytest.mark.parametrize("seed", range(5))
def test_weighted_draws_reach_a_tail_that_a_gaussian_misses(seed):
    draws = weighted_draws(LongTail(), 4000, np.random.default_rng(seed))
    assert draws.pareto_k < 0.5
    assert draws.weights @ draws.z[:, 0] == pytest.approx(-np.euler_gamma, abs=0.08)
    assert draws.weights @ (draws.z[:, 0] < -4) == pytest.approx(-np.expm1(-np.exp(-4)), abs=0.008)


@pytest.mark.skipif(not LINGCOD.exists(), reason="needs the real tables")
def test_every_seed_doubts_the_index_of_500_lingcod_counts():
    tows = pd.read_csv(LINGCOD).query("count > 0 and year >= 2014").sample(500, random_state=2)
    formula = "count ~ C(year) + offset(log(area_swept_ha))"
    fit = cpg.glmm(formula, tows, family="truncated_negbinomial").fit("mle")
    for seed in range(6):
        table = fit.importance_check(seed=seed, index="year")
        assert not table.attrs["trusted"]
        assert (table.attrs["verdict"], table.attrs["cause"]) == ("differs", "approximation")
        assert (table["kind"] == "index").sum() == 6
