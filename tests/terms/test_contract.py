"""Every kind of term, through every method and all that a fit can be asked."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats

import cpgbayes as cpg
from cpgbayes.formulas.algebra import TERM_CALLS
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.nuts.coordinates import plan
from cpgbayes.inference.nuts.posterior import Posterior
from cpgbayes.sparse import analysis
from cpgbayes.terms import field, grouped, registry, smooth, time_series
from cpgbayes.terms.precision import MOST_PARAMETERS, Precision
from tests.terms import examples
from tests.terms.examples import KINDS, dense_covariance

every_kind = pytest.mark.parametrize("kind", KINDS)
ALL_AT_ONCE = "s(depth, k=4) + (warmth|vessel) + ar1(year) + field(X, Y) + field(X, Y, time=year)"


def somewhere(structure, seed=0):
    units = np.array([item.unit for item in structure.parameters])
    return structure.start + 0.1 * units * np.random.default_rng(seed).uniform(
        0.2, 1, len(units)
    ), units


def prior_covariance(structure, state):
    return linalg.block_diag(*(dense_covariance(x, state[x.parameters]) for x in structure.terms))


def test_the_parser_and_the_registry_know_the_same_calls():
    assert set(TERM_CALLS) == set(registry.KINDS)
    assert all(any(f"{name}(" in text for text in KINDS.values()) for name in TERM_CALLS)


def test_nothing_outside_the_terms_imports_a_kind_to_ask_about_it():
    """Only `description`, which builds them, needs any kind's class."""
    kinds = {field.Field, grouped.Grouped, smooth.Smooth, time_series.TimeSeries}
    modules = "|".join(kind.__module__ for kind in kinds)
    package = Path(cpg.__file__).parent
    importers = {
        path.relative_to(package).parts[0]
        for path in package.rglob("*.py")
        if re.search(rf"from ({modules}) import", path.read_text("utf-8"))
    }
    assert importers == {"terms", "description"}


@every_kind
def test_a_term_says_how_it_is_shown(kind):
    """As a list of levels, as a curve or surface along the table's columns, or as a map."""
    structure = examples.model(kind).structure
    for term in structure.terms:
        ways = [term.is_exchangeable, term.display is not None, term.as_spatial() is not None]
        assert sum(ways) == 1
        if term.display is not None:
            assert set(term.display.columns) <= set(structure.table.columns)
        if term.group is not None:
            assert len(term.group.levels) == term.series


@every_kind
def test_a_term_lays_out_its_parameters_as_the_engines_expect(kind):
    structure = examples.model(kind).structure
    for term in structure.terms:
        roles = [structure.parameters[place].role for place in term.parameters]
        sds = term.covariance.size if term.covariance.scaled else 0
        expected = ["sd"] * sds + ["correlation"] * (term.covariance.count - sds)
        assert roles[: len(expected)] == expected
        assert term.within is None or term.covariance.size == 1


def test_a_precision_refuses_more_parameters_than_the_sampler_has_room_for():
    with pytest.raises(ValueError, match="at most"):
        Precision((sparse.eye_array(2),), print, tuple(range(MOST_PARAMETERS + 1)))


@pytest.mark.parametrize("independent", [False, True])
def test_the_root_of_a_new_cell_gives_its_covariance(independent):
    """No kind has independent nodes in new cells, so a field stands in for one."""
    structure = examples.model("field").structure
    (term,) = structure.terms
    if independent:
        term.within = None
    point = np.r_[somewhere(structure)[0], np.zeros(term.cell_size)]
    (unseen,) = structure.rows(structure.table.head(6), fresh=[term.name]).unseen
    root, loads = term.extension_root(unseen, point).toarray(), unseen.matrix.toarray()
    expected = loads @ dense_covariance(term, point[term.parameters]) @ loads.T
    assert_allclose(root @ root.T, expected, atol=1e-12)


@pytest.mark.parametrize("dense_size", [1, 1000], ids=["sparse", "dense"])
@pytest.mark.parametrize("kind", [*KINDS, ALL_AT_ONCE])
def test_a_gaussian_fit_is_that_of_dense_algebra(kind, dense_size, monkeypatch):
    """Laplace's approximation is exact here, as are the effects' mean and covariance."""
    monkeypatch.setattr(analysis, "DENSE_SIZE", dense_size)
    structure = examples.gaussian(kind, examples.table(150)).structure
    working, count = somewhere(structure)[0], len(structure.parameters)
    design, sigma = (
        structure.training.matrices[0].toarray(),
        np.exp(working[structure.names.index("sigma")]),
    )
    loads, prior = design[:, count:], prior_covariance(structure, working)
    covariance = loads @ prior @ loads.T + sigma**2 * np.eye(len(loads))
    residual, marginal = structure.y - design[:, :count] @ working, Marginal(structure)
    mode = marginal.evaluate(working)
    assert -mode.value == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(residual))
    gain = prior @ np.linalg.solve(covariance, loads).T
    assert_allclose(marginal.state(mode)[count:], gain @ residual, atol=1e-7)
    gaussian = marginal.gaussian(mode, np.zeros((count, 0)), None)
    assert_allclose(gaussian.sd[count:] ** 2, np.diag(prior - gain @ loads @ prior), rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "factory", "arguments", "reml"),
    [
        *((kind, cpg.glmm, {}, False) for kind in KINDS),
        (f"C(year) + {ALL_AT_ONCE}", cpg.glmm, {"dispersion": "~ s(warmth, k=3) + rw(year)"}, True),
        (ALL_AT_ONCE, cpg.pgm, {"summand": "~ te(X, Y, k=3) + field(X, Y)"}, False),
        (ALL_AT_ONCE, cpg.delta, {}, True),
        (ALL_AT_ONCE, cpg.delta, {"family": "gamma", "link": "poisson"}, False),
    ],
)
def test_the_marginal_gradient_and_the_modes_slope_match_differences(
    kind, factory, arguments, reml
):
    marginal = Marginal(examples.model(kind, factory, **arguments).structure, reml)
    working, units = somewhere(marginal.structure)
    mode = marginal.evaluate(working)
    marginal.curvature(mode)
    for place in np.setdiff1d(np.arange(len(units)), marginal.integrated):
        step = 1e-5 * units[place] * np.eye(len(units))[place]
        up, down = marginal.evaluate(working + step), marginal.evaluate(working - step)
        slope = (up.value - down.value) / 2e-5
        assert mode.gradient[place] * units[place] == pytest.approx(slope, rel=1e-4, abs=1e-3)
        assert_allclose(
            mode.sensitivity.times(step) / 1e-5, (up.latent - down.latent) / 2e-5, atol=2e-3
        )


@pytest.mark.parametrize("form", ["tail", "dense or low rank"])
@every_kind
def test_the_samplers_density_is_the_posterior_in_other_coordinates(kind, form, monkeypatch):
    monkeypatch.setattr(plan, "_STRONGLY_INFORMED", np.inf)
    if form == "tail":
        monkeypatch.setattr(plan, "MOST_LEVELS", 0)
        monkeypatch.setattr(plan, "MOST_DENSE_VERTICES", 0)
        monkeypatch.setattr(plan, "is_repeated_field", lambda term: False)
    data, flat = examples.table(100), {}
    arguments = {"mesh": examples.lattice(3)} if "field" in KINDS[kind] else {}
    for item in examples.gaussian(kind, data, **arguments).structure.parameters:
        flat[item.name] = "Normal(0.5, 2)" if item.scale.kind != "log" else "LogNormal(3, 2)"
    model = examples.gaussian(kind, data, priors=flat, **arguments)
    structure, density = model.structure, Posterior(model.structure)
    count, steps = len(structure.parameters), 1e-5 * np.eye(density.size)

    def natural(z):
        states = density.states(z)
        return np.hstack([structure.natural(states), states[:, count:]])

    def gap(z):
        state, values = density.states(z[None])[0], natural(z[None])[0, :count]
        logs = [
            stats.lognorm(2, scale=np.exp(3)).logpdf(x)
            if item.scale.kind == "log"
            else stats.norm(0.5, 2).logpdf(x)
            for item, x in zip(structure.parameters, values, strict=True)
        ]
        prior = prior_covariance(structure, state)
        logs.append(
            -(np.linalg.slogdet(prior)[1] + state[count:] @ np.linalg.solve(prior, state[count:]))
            / 2
        )
        mean, sigma = structure.training.matrices[0] @ state, values[structure.names.index("sigma")]
        logs.append(stats.norm(mean, sigma).logpdf(structure.y).sum())
        return (
            density(z)[0]
            - sum(logs)
            - np.linalg.slogdet(natural(z + steps) - natural(z - steps))[1]
        )

    points = np.random.default_rng(1).normal(0, 0.7, (3, density.size))
    assert np.ptp([gap(z) for z in points]) < 1e-4
    numeric = [(density(points[0] + x)[0] - density(points[0] - x)[0]) / 2e-5 for x in steps]
    assert_allclose(density(points[0])[1], numeric, atol=1e-4, rtol=1e-5)


@every_kind
def test_draws_from_the_law_and_from_pymc_have_its_covariance(kind):
    import pymc as pm

    model = examples.model(
        kind, **({"mesh": examples.lattice(3)} if "field" in KINDS[kind] else {})
    )
    working = somewhere(model.structure)[0]
    natural = model.structure.natural(working[None])[0]
    held = {
        model.structure.names[k]: natural[k] for x in model.structure.terms for k in x.parameters
    }
    graph = model.update(fixed=held).to_pymc()
    for term in model.structure.terms:
        expected = dense_covariance(term, working[term.parameters])
        drawn = term.draw(np.tile(working[term.parameters], (4000, 1)), np.random.default_rng(0))
        scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
        assert np.abs((drawn.T @ drawn / 4000 - expected) / scale).max() < 0.1
        # The effects are linear in their standard normals, so unit vectors give the exact root.
        offsets = [graph[f"{name}_offset"] for name in term.effect_names]
        function = pm.compile(
            offsets, [graph[name] for name in term.effect_names], mode="FAST_COMPILE"
        )
        units = np.eye(len(expected)).reshape(len(expected), len(offsets), -1)
        root = np.array([np.column_stack(function(*unit)).ravel() for unit in units])
        assert_allclose(root.T @ root / scale, expected / scale, atol=1e-7)


@every_kind
def test_every_method_gives_much_the_same_fit(kind):
    mle, mode, posterior = (examples.fit(kind, method) for method in ("mle", "map", "nuts"))
    reml = examples.quietly(mle.model, reml=True)
    quasi = examples.quietly(
        mle.model.update(fixed={"p": mle.summary().at["p", "estimate"]}), "pql"
    )
    assert all(fit.converged for fit in (mle, mode, reml, quasi))
    assert posterior.summary()["r_hat"].max() < 1.1
    exact = posterior.predict(kind="link")
    for fit in (mle, mode, reml, quasi):
        shifts = (fit.predict(kind="link")["estimate"] - exact["estimate"]) / exact["se"]
        assert np.sqrt((shifts**2).mean()) < 0.75
    propagated = examples.fit(kind, "ep").predict(kind="link")
    assert (
        np.sqrt((((propagated["estimate"] - exact["estimate"]) / exact["se"]) ** 2).mean()) < 0.12
    )
    assert (propagated["se"] / exact["se"]).mean() == pytest.approx(1, abs=0.07)


@pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")
@pytest.mark.parametrize("method", ["mle", "ep", "nuts"])
@every_kind
def test_a_fit_answers_the_same_for_some_rows_and_after_saving(kind, method, tmp_path):
    fit = examples.fit(kind, method)
    rows, whole = fit.model.data.iloc[[7, 3, 250]], fit.predict()
    pd.testing.assert_frame_equal(fit.predict(rows), whole.loc[rows.index], rtol=1e-9)
    fit.save(tmp_path / "fit.nc")
    for copy in (cpg.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.predict(), whole, check_exact=True)
        pd.testing.assert_frame_equal(copy.summary(), fit.summary(), check_exact=True)
        assert repr(copy) == repr(fit)
    assert np.isfinite(fit.simulate(3, 1, random_effects="new")).all()
    assert np.isfinite(fit.model.simulate(3, 1)).all()
    assert np.isfinite(fit.predict(random_effects=False)).all(axis=None)
    names = [name for term in fit.structure.terms for name in term.effect_names]
    assert set(names) <= set(fit.idata.posterior.data_vars)
    assert list(fit.random_effects().index.unique("term")) == names


@pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")
@every_kind
def test_the_index_is_the_sum_of_predictions_and_influence_covers_the_term(kind):
    fit = examples.quietly(examples.model(f"C(year) + {KINDS[kind]}"))
    cells = fit.model.data.drop(columns=["year", "catch"]).head(30).assign(km2=np.arange(1.0, 31))
    if len(cells.columns) > 1:
        index = fit.index("year", grid=cells, weights="km2", bias_correct=False)
        sums = [fit.predict(cells.assign(year=x))["estimate"] @ cells["km2"] for x in index.index]
        assert_allclose(index["estimate"], sums, rtol=1e-9)
    others = [
        x.whole_label
        for x in fit.structure.terms
        if (x.variables or x.slope_variables) != ("year",)
    ]
    assert set(others) <= set(fit.influence("year").columns)
    assert cpg.step_indices(fit, "year").notna().all(axis=None)


@every_kind
def test_cross_validation_prefers_the_term_to_none(kind):
    with_term, without = (
        cpg.kfold(model, 3, workers=1, progressbar=False).attrs["elpd"]
        for model in (examples.model(f"{KINDS[kind]} + sin(depth/40)"), examples.model("1"))
    )
    assert with_term > without


def test_the_quasi_deviance_refuses_what_it_cannot_bear():
    with pytest.raises(cpg.InputError, match=r"not ar1\(year\).*fixed="):
        examples.model("ar1").fit("pql")
