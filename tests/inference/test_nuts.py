"""The preconditioned sampler: its density, and its posterior against plain NUTS in PyMC."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import cpgbayes as cpg
from cpgbayes.bridge.variables import labelled_states
from cpgbayes.inference.methods import posterior_density
from cpgbayes.inference.nuts import sampler
from cpgbayes.inference.nuts.posterior import Posterior
from tests import zoo

SLOPES = "catch ~ scale(depth) + offset(log(hooks)) + (scale(depth)|vessel) + (1|year)"


@pytest.mark.parametrize("name", zoo.NAMES)
def test_the_samplers_gradient_matches_finite_differences(name):
    density = posterior_density(zoo.model(name, SLOPES).structure, 1)
    z = np.random.default_rng(1).normal(0, 0.5, density.size)
    steps = 1e-5 * np.eye(density.size)
    numeric = [(density(z + step)[0] - density(z - step)[0]) / 2e-5 for step in steps]
    assert_allclose(density(z)[1], numeric, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize(
    "name", ["tweedie", "pgm", "counted", "delta_gamma", "truncated_negbinomial"]
)
def test_the_samplers_density_is_that_of_the_pymc_model(name):
    """Up to a constant, once the change of variables is measured by finite differences."""
    model = zoo.model(name, SLOPES, zoo.table(name, rows=80))
    density, pymc_model = posterior_density(model.structure, 1), model.to_pymc(centered=True)
    logp = pymc_model.compile_logp(jacobian=False, mode="FAST_COMPILE")
    structure = model.structure

    def free_values(z):
        state = density.states(z[None])
        values = {
            key: x.to_numpy()[0, 0] for key, x in labelled_states(structure, state[None]).items()
        }
        natural = dict(zip(structure.names, structure.natural(state)[0], strict=True))
        for item, working in zip(structure.parameters, state[0], strict=False):
            shift = item.shift + sum(natural[key] * x for key, x in item.shift_per.items())
            values[f"{item.name}_centered"] = item.scale.natural(working + shift)
            values[f"{item.name}_unit"] = (natural[item.name] - item.scale.lower) / (
                item.scale.upper - item.scale.lower
            )
        return [np.asarray(values[rv.name]) for rv in pymc_model.free_RVs]

    def gap(z):
        steps = 1e-5 * np.eye(density.size)
        slopes = [np.hstack(free_values(z + x)) - np.hstack(free_values(z - x)) for x in steps]
        point = {}
        for rv, value in zip(pymc_model.free_RVs, free_values(z), strict=True):
            if (transform := pymc_model.rvs_to_transforms[rv]) is not None:
                value = transform.forward(value, *rv.owner.inputs).eval(mode="FAST_COMPILE")
            point[pymc_model.rvs_to_values[rv].name] = value
        return density(z)[0] - logp(point) - np.linalg.slogdet(slopes)[1]

    with np.errstate(invalid="ignore"):
        gaps = [gap(z) for z in np.random.default_rng(1).normal(size=(3, density.size))]
    assert np.ptp(gaps) < 1e-5


@pytest.mark.parametrize("name", ["tweedie", "rlol"])
def test_plain_nuts_on_the_pymc_model_gives_the_same_posterior(name):
    import arviz as az
    import pymc as pm

    model = zoo.model(name, zoo.MIXED.replace("depth", "scale(depth)"))
    ours = model.fit("nuts", seed=1, progressbar=False).idata
    with model.to_pymc():
        plain = pm.sample(
            1500, chains=2, cores=1, random_seed=1, progressbar=False, target_accept=0.9
        )
    names = [key for key in ours.posterior.data_vars if key in plain.posterior.data_vars]
    assert len(names) >= 6
    one, other = (az.summary(x, var_names=names, round_to="none") for x in (ours, plain))
    for column in ("mean", "sd"):
        error = np.hypot(one[f"mcse_{column}"], other[f"mcse_{column}"])
        assert (np.abs(one[column] - other[column]) < 4.5 * error).all()


@pytest.mark.parametrize("name", zoo.REGRESSIONS)
def test_on_plentiful_data_the_mle_recovers_the_truth_and_agrees_with_nuts(name):
    truth = zoo.quietly(zoo.model(name, zoo.FIXED, zoo.table(name, rows=2500)))
    model = zoo.replicate(truth, seed=3)
    quick, posterior = model.fit("mle"), zoo.quietly(model, "nuts")
    errors = (quick.summary()["estimate"] - truth.summary()["estimate"]) / quick.summary()["se"]
    assert errors.abs().max() < 3.5
    assert cpg.compare_uncertainty(quick, posterior)["agrees"].all()


def test_a_term_with_many_levels_is_sampled():
    hauls = cpg.datasets.longline(hauls=3000, vessels=600, years=3)
    model = cpg.glmm("catch_kg ~ C(year) + offset(log(hooks)) + (1|vessel)", hauls)
    posterior = model.fit("nuts", seed=1, progressbar=False)
    assert posterior.converged
    assert cpg.compare_uncertainty(model.fit("map"), posterior)["agrees"].all()


def test_a_seed_repeats_a_run_on_any_number_of_cores():
    model = zoo.model("tweedie")
    draws = [
        zoo.quietly(model, "nuts", seed, draws=50, cores=cores).result.draws
        for seed, cores in ((5, 1), (5, 2), (6, 1))
    ]
    assert np.array_equal(draws[0], draws[1])
    assert not np.array_equal(draws[0], draws[2])


def test_a_short_run_says_that_it_has_not_converged():
    with pytest.warns(cpg.FitWarning, match="effective sample size"):
        fit = zoo.model("tweedie").fit("nuts", 1, draws=20, chains=1, progressbar=False)
    assert not fit.converged
    assert "NOT CONVERGED" in repr(fit)


@pytest.mark.parametrize(
    ("memories", "runs", "kept"),
    [
        ([0], [1000], 1000),
        ([0.85, 0], [1000, 1000], 2000),
        ([0.85, 0.95, 0], [1000, 1000, 2000], 4000),
        ([0.96, 0], [1000, 4000], 4000),
    ],
)
def test_slow_chains_get_more_draws(monkeypatch, memories, runs, kept):
    structure, asked = zoo.model("poisson").structure, []
    density = Posterior(structure)

    def autoregressive(density, draws, chains, seed, **_):
        memory = memories[len(asked)]
        asked.append((draws, seed))
        noise = np.random.default_rng(seed).normal(size=(chains, draws, 1))
        series = signal.lfilter([1], [1, -memory], noise, axis=1)
        never = np.zeros((chains, draws), dtype=bool)
        states = 1 + series * np.sqrt(1 - memory**2) * np.ones(structure.size)
        return states, {"diverging": never, "reached_max_treedepth": never}

    monkeypatch.setattr(sampler, "run_chains", autoregressive)
    result = sampler.sample_posterior(structure, density, sampler.Settings(1))
    assert [draws for draws, _ in asked] == runs
    assert result.converged
    assert result.info["draws"] == result.draws.shape[1] == kept
    assert result.sample_stats["diverging"].shape == (4, kept)
    assert len(np.unique(result.draws[..., 0])) == 4 * kept
