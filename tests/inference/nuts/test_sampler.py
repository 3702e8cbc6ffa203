"""How long the chains run, and which of their draws are kept."""

import numpy as np
import pytest

import cpgbayes as cpg
from cpgbayes.analysis.comparison.refitting import plan_refits
from cpgbayes.inference.nuts import sampler
from cpgbayes.inference.nuts.draws import KeptDraws
from cpgbayes.inference.nuts.paths import STATISTICS
from tests import zoo


def fit_with_verdicts(monkeypatch, verdicts, draws=None):
    """Fit with the diagnostics' verdict after each round given in advance."""
    left = iter(verdicts)
    monkeypatch.setattr(sampler, "has_mixed", lambda summary: next(left, False))
    return zoo.quietly(zoo.model("poisson"), "nuts", chains=2, draws=draws).result


def test_chains_that_fall_short_go_on_and_nothing_is_thrown_away(monkeypatch):
    short = fit_with_verdicts(monkeypatch, [True])
    longer = fit_with_verdicts(monkeypatch, [False, False, True])
    assert (short.info["draws"], longer.info["draws"]) == (1000, 1700)
    assert np.array_equal(longer.draws[:, :1000], short.draws)
    assert len(np.unique(longer.draws[..., 0])) > 0.8 * 3400
    assert {x.shape for x in longer.sample_stats.values()} == {(2, 1700)}


@pytest.mark.parametrize(("per_draw", "made"), [(0.03, 4000), (0.08, 5500)])
def test_only_chains_that_are_on_course_pass_the_usual_limit(per_draw, made, monkeypatch):
    summarise = sampler.summarise_draws
    kept_draws = []

    def slowly_mixing(structure, states):
        return summarise(structure, states).assign(ess_bulk=per_draw * kept_draws[0].made)

    def keep(*given):
        kept_draws.append(KeptDraws(*given))
        return kept_draws[0]

    monkeypatch.setattr(sampler, "summarise_draws", slowly_mixing)
    monkeypatch.setattr(sampler, "KeptDraws", keep)
    fit = zoo.quietly(zoo.model("poisson"), "nuts", chains=2, draws=None)
    assert kept_draws[0].made == made
    assert fit.converged == (per_draw * made >= 400)
    assert fit.result.draws.shape[1] <= 4000


def test_a_number_of_draws_that_was_asked_for_is_never_changed(monkeypatch):
    monkeypatch.setattr(sampler, "MOST_BYTES", 1)
    assert fit_with_verdicts(monkeypatch, [], draws=1234).draws.shape[1] == 1234


def test_large_draws_are_thinned_evenly_and_the_fit_says_so(monkeypatch, tmp_path):
    monkeypatch.setattr(sampler, "is_on_course", lambda *_: False)
    every = fit_with_verdicts(monkeypatch, [])
    assert every.info["draws"] == 4000
    assert "thinned" not in [finding.code for finding in every.findings]

    monkeypatch.setattr(sampler, "MOST_BYTES", every.draws.nbytes // 4)
    fit = zoo.quietly(zoo.model("poisson"), "nuts", chains=2, draws=None)
    assert np.array_equal(fit.result.draws, every.draws[:, 3::4])
    assert np.array_equal(fit.result.sample_stats["lp"], every.sample_stats["lp"][:, 3::4])
    assert fit.result.sample_stats["n_steps"].sum() == every.sample_stats["n_steps"].sum()
    fit.save(tmp_path / "thinned.nc")
    loaded = cpg.load(tmp_path / "thinned.nc")
    (said,) = (finding for finding in loaded.check() if finding.code == "thinned")
    assert said.details == {"made": 4000, "thinning": 4}
    assert loaded.index("year").equals(fit.index("year"))


@pytest.mark.parametrize("diverged", range(11))
def test_no_divergence_is_thinned_away(diverged):
    kept = KeptDraws(chains=1, capacity=3, size=1)
    for start, stop in ((0, 3), (3, 5), (5, 11)):
        kept.make_room_for(stop)
        numbers = np.arange(start, stop)
        kept.write(0, slice(None), kept.to_keep(numbers[:, None]))
        statistics = np.zeros((len(numbers), len(STATISTICS)))
        statistics[:, STATISTICS.index("diverging")] = numbers == diverged
        kept.finish_run([[statistics], [0 * statistics]])
    assert kept.statistics()["diverging"].sum() == 1
    assert kept.take_states().ravel().tolist() == [3, 7]


def test_more_draws_than_the_memory_can_hold_are_refused():
    with pytest.raises(cpg.InputError, match="NUTS would keep 4 chains of 1,000,000,000,000 draws"):
        zoo.model("poisson").fit("nuts", draws=10**12)


@pytest.mark.parametrize("draws", [None, 50])
def test_a_refit_keeps_only_a_number_of_draws_that_was_asked_for(draws):
    fit = zoo.quietly(zoo.model("poisson"), "nuts", draws=draws)
    assert plan_refits(fit, None, {}).refitter.options.get("draws") == draws
