"""The preconditioned sampler: its density, and its posterior against plain NUTS in PyMC."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.bridge.variables import labelled_states
from cpgbayes.inference.methods import posterior_density
from cpgbayes.inference.nuts import sampler
from cpgbayes.inference.nuts.coordinates import plan, repeated
from cpgbayes.inference.nuts.posterior import Posterior
from cpgbayes.inference.nuts.submodel import submodels
from tests import zoo
from tests.terms import examples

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


def gaussian_with_known_variances(kind):
    """Return a model whose posterior is exactly Gaussian."""
    structure = examples.gaussian(kind).structure
    others = np.setdiff1d(structure.free, structure.with_role("coefficient"))
    values = structure.natural(structure.start[None] + 0.2)[0]
    fixed = {structure.names[k]: values[k] for k in others}
    priors = {structure.names[k]: "Normal(0, 3)" for k in structure.with_role("coefficient")}
    return examples.gaussian(kind, fixed=fixed, priors=priors).structure


@pytest.mark.parametrize("form", ["dense", "tail"])
@pytest.mark.parametrize(
    "kind", ["zone + (warmth|vessel) + rw(year)", "depth + s(X, k=5) + (1|vessel)", "linked"]
)
def test_a_gaussian_posterior_becomes_exactly_standard_normal(kind, form, monkeypatch):
    monkeypatch.setattr(plan, "MOST_LEVELS", 400 if form == "dense" else 0)
    density = Posterior(gaussian_with_known_variances(kind))
    z = np.random.default_rng(1).normal(size=density.size)
    assert_allclose(density(z)[1], -z, atol=2e-3)


@pytest.mark.parametrize("anisotropy", ["FALSE", "TRUE"])
def test_low_rank_is_exact_too_if_it_keeps_every_direction(anisotropy, monkeypatch):
    monkeypatch.setattr(repeated, "_LEAST_INFORMATION", -1.0)
    monkeypatch.setattr(repeated, "_WORST_VARIANCE", 1.0)
    kind = f"depth + (1|vessel) + field(X, Y, time=year, anisotropy={anisotropy})"
    data = pd.concat([examples.table(seed=seed) for seed in range(3)], ignore_index=True)
    monkeypatch.setattr(examples, "table", lambda: data)
    monkeypatch.setattr(plan, "_STRONGLY_INFORMED", np.inf)
    density = Posterior(gaussian_with_known_variances(kind))
    assert density.coordinates.plan.repeated
    z = np.random.default_rng(1).normal(size=density.size)
    assert_allclose(density(z)[1], -z, atol=2e-3)


def test_a_term_that_is_switched_off_has_no_effects():
    fixed = {"field:year_sigma": 0, "1|vessel_sigma": 0}
    model = examples.model("(warmth|vessel) + field(X, Y, time=year)", fixed=fixed)
    fit = examples.quietly(model, "nuts", draws=50, tune=50, chains=1, progressbar=False)
    terms = sorted(model.structure.terms, key=lambda term: term.nodes)
    slopes, field = (fit.result.draws[..., term.effects] for term in terms)
    assert not field.any()
    assert not slopes[..., ::2].any()
    assert slopes[..., 1::2].all()


def test_a_root_that_is_not_the_precisions_is_refused():
    structure = examples.model("field(X, Y, time=year)").structure
    (term,) = structure.terms
    term.within = replace(term.within, mass=1.001 * term.within.mass, generator=None)
    with pytest.raises(AssertionError, match="is not root"):
        Posterior(structure)


def two_parts(**arguments):
    return examples.model("zone + field(X, Y, time=year)", cpg.delta, family="gamma", **arguments)


def test_only_parts_that_share_nothing_are_taken_apart():
    structure = two_parts().structure
    size, presence = submodels(structure)
    assert (size.slots, presence.slots) == ((0, 2), (1,))
    assert np.array_equal(size.rows, np.flatnonzero(structure.y > 0))
    assert len(presence.rows) == len(structure.y)
    assert len(submodels(two_parts(link="poisson").structure)) == 1


def test_parts_sampled_apart_give_the_joint_posterior_on_any_cores(monkeypatch):
    model = two_parts()
    options = {"draws": 600, "progressbar": False}
    together = examples.quietly(model, "nuts", **options).result.draws
    monkeypatch.setattr(sampler, "_LARGE", 0)
    apart, on_one = (
        examples.quietly(model, "nuts", cores=k, **options).result.draws for k in (2, 1)
    )
    assert np.array_equal(apart, on_one)
    for method, statistic in (("mean", np.mean), ("sd", np.std)):
        both = [np.moveaxis(draws, 2, 0) for draws in (together, apart)]
        error = np.hypot(*(array_stats.mcse(x, method=method) for x in both))
        gaps = np.subtract(*(statistic(x, axis=(1, 2)) for x in both)) / error
        assert np.abs(gaps).max() < 4.5
