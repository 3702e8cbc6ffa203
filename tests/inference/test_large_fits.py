"""What spares a large fit its time must not change its answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cpgbayes as cpg
from cpgbayes.description import row_design
from cpgbayes.inference.laplace import hessian, marginal, objective
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.methods import run_quietly
from cpgbayes.sparse import schedule
from cpgbayes.threads import available_cores, using_cores
from tests import zoo

MANY = "catch ~ C(year) * poly(depth, 2) + offset(log(hooks)) + (1|vessel)"
FIELDS = "catch_kg ~ C(year) + field(X, Y) + field(X, Y, time=year)"


def count_calls(monkeypatch, owner, name):
    calls = []
    method = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or method(*given))
    return calls


def errors_and_differences(model, monkeypatch, method="mle", **options):
    """Return the fit's summary, and the differences of the gradient that its last Hessian took."""
    with monkeypatch.context() as patch:
        hessians = count_calls(patch, hessian, "_axes")
        calls = count_calls(patch, hessian._Differences, "_gradient_change")
        summary = zoo.quietly(model, method, **options).summary()
    return summary, len(calls) / len(hessians)


def by_differences_alone(model, monkeypatch, method="mle"):
    with monkeypatch.context() as patch:
        patch.setattr(objective, "_FEWEST_REFINED", np.inf)
        patch.setattr(Marginal, "parts", property(lambda self: np.zeros(len(self.metric), int)))
        return zoo.quietly(model, method).summary()


@pytest.mark.parametrize("name", zoo.REGRESSIONS)
def test_the_coefficients_errors_take_two_evaluations_in_every_family(name, monkeypatch):
    model = zoo.model(name, MANY)
    summary, differences = errors_and_differences(model, monkeypatch)
    structure = model.structure
    others = len(structure.free) - len(structure.with_role("coefficient"))
    assert differences <= 2 + others
    assert_allclose(summary["se"], by_differences_alone(model, monkeypatch)["se"], rtol=1e-3)


@pytest.mark.parametrize("method", ["mle", "map"])
def test_a_dispersion_formula_and_an_empty_level_take_no_more(method, monkeypatch):
    data = zoo.table()
    data.loc[data["year"] == 2003, "catch"] = 0.0
    formula = "catch ~ C(year) + poly(depth, 4) + (1|vessel)"
    model = cpg.glmm(formula, data, dispersion="~ depth")
    summary, differences = errors_and_differences(model, monkeypatch, method)
    assert differences <= 4
    assert_allclose(summary["se"], by_differences_alone(model, monkeypatch, method)["se"], 2e-3)


def test_a_wrong_refinement_is_noticed_and_every_axis_measured(monkeypatch):
    model = zoo.model("delta_gamma", MANY)
    expected = by_differences_alone(model, monkeypatch)
    monkeypatch.setattr(marginal.DeterminantCurvature, "estimate", lambda *_: np.eye(24))
    summary, differences = errors_and_differences(model, monkeypatch)
    assert differences > 24
    assert_allclose(summary["se"], expected["se"], rtol=1e-3)


@pytest.mark.parametrize("name", ["tweedie", "delta_gamma", "inflated"])
def test_with_a_sketch_for_each_latent_value_the_curvature_is_exact(name):
    likelihood = Marginal(zoo.model(name).structure)
    structure = likelihood.structure
    coefficients = structure.with_role("coefficient")
    mode = likelihood.evaluate(structure.start)
    approximate = likelihood.curvature(mode)[np.ix_(coefficients, coefficients)]
    scale = np.abs(np.diag(approximate)) ** -0.5
    columns = []
    for step in 1e-3 * np.eye(len(structure.start))[coefficients] * scale[:, None]:
        below, above = (likelihood.evaluate(structure.start + x).gradient for x in (-step, step))
        columns.append((above - below)[coefficients] * scale / 2e-3)
    refined = approximate + likelihood.refinement(mode, coefficients).estimate(10**6)
    assert np.abs(approximate * np.outer(scale, scale) - columns).max() > 1e-4
    assert_allclose(refined * np.outer(scale, scale), columns, atol=3e-6)


@pytest.fixture(scope="module")
def survey():
    tows = cpg.datasets.survey(tows=600, years=4)
    return cpg.delta(FIELDS, tows, family="gamma", link="poisson", mesh=cpg.mesh(tows, vertices=45))


def as_if_large(monkeypatch):
    monkeypatch.setattr(marginal, "_SLOW_OPERATIONS", 0)
    monkeypatch.setattr(schedule, "_LEAST_TASK", 1e5)
    monkeypatch.setattr(schedule, "_NARROWEST", 8)
    monkeypatch.setattr(row_design, "_WORTH_SHARING", 0)


def test_a_slow_search_ends_where_a_quick_one_does_on_any_number_of_cores(survey, monkeypatch):
    usual = zoo.quietly(survey)
    as_if_large(monkeypatch)
    with using_cores(1):
        alone = zoo.quietly(survey)
    with using_cores(3):
        shared = zoo.quietly(survey)
    assert_array_equal(shared.summary(), alone.summary())
    assert alone.converged
    assert alone.loglik == pytest.approx(usual.loglik, abs=1e-7)
    gaps = (alone.summary() - usual.summary())["estimate"] / usual.summary()["se"]
    assert gaps.abs().max() < 1e-3
    assert_allclose(alone.summary()["se"], usual.summary()["se"], rtol=5e-3)


def test_a_slow_search_follows_a_ridge_to_its_end(survey, monkeypatch):
    # A series whose rho is 1 is the lasting field over again.
    formula = FIELDS.replace("time=year", "time=year, process='ar1'")
    model = survey.update(formula=formula)
    usual = zoo.quietly(model)
    monkeypatch.setattr(marginal, "_SLOW_OPERATIONS", 0)
    assert zoo.quietly(model).loglik == pytest.approx(usual.loglik, abs=3e-8)


def test_a_roughly_found_mode_gives_the_value_and_gradient_of_the_true_one(survey, monkeypatch):
    structure = survey.structure
    likelihood = Marginal(structure)
    likelihood.curvature(likelihood.evaluate(structure.start))
    exact = likelihood.evaluate(structure.start + 0.02)
    monkeypatch.setattr(Marginal, "_mode_tolerance", lambda *_: 1e-2)
    rough = likelihood.evaluate(structure.start + 0.02)
    distance = np.sqrt(rough.score @ rough.remaining_step)
    assert distance > 1e-5
    assert abs(rough.value - exact.value) < 10 * distance**2
    assert np.abs(rough.gradient - exact.gradient).max() < 3 * distance


@pytest.mark.parametrize(("method", "options"), [("mle", {}), ("mle", {"reml": True}), ("map", {})])
def test_a_start_from_fewer_rows_leads_to_the_same_fit(method, options, monkeypatch):
    data = zoo.table(rows=3000)
    data.loc[:1, "year"] = 2010  # a level that the fewer rows lack
    model = zoo.model("tweedie", data=data)
    usual = zoo.quietly(model, method, **options)
    monkeypatch.setattr(marginal, "_WORTH_THINNING", 1000)
    built = count_calls(monkeypatch, marginal, "RowDesign")
    started = zoo.quietly(model, method, **options)
    assert 100 < len(built[1][1]) < 300
    assert_allclose(started.summary(), usual.summary(), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("method", ["mle", "map"])
def test_a_start_without_effects_leads_to_the_same_fit(method, monkeypatch):
    data = zoo.table()
    data.loc[data["year"] == 2004, "catch"] = 0  # its coefficient has no maximum
    model = zoo.model("tweedie", data=data)
    usual = zoo.quietly(model, method)
    monkeypatch.setattr(marginal, "_SLOW_OPERATIONS", 0)
    evaluations = count_calls(monkeypatch, Marginal, "evaluate")
    started = zoo.quietly(model, method)
    assert evaluations[0][0].exact
    assert not evaluations[-1][0].exact
    assert started.converged
    assert_allclose(started.predict()["estimate"], usual.predict()["estimate"], 1e-3, 1e-4)


def test_one_fit_among_many_keeps_to_one_core(monkeypatch):
    cores = []
    evaluate = Marginal.evaluate
    monkeypatch.setattr(
        Marginal, "evaluate", lambda *given: cores.append(available_cores()) or evaluate(*given)
    )
    with using_cores(2):
        run_quietly(zoo.model("poisson").structure, "mle", 1, {})
    assert set(cores) == {1}
