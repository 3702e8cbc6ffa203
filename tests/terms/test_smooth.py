import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.analysis.prediction.delta_method import predictors_at, state_matrices
from cpgbayes.terms import smooth
from tests.terms import examples


def curve(function, rows=600, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 1, rows)
    return pd.DataFrame({"x": x, "level": function(x) + rng.normal(0, 0.3, rows)})


def test_the_degrees_of_freedom_are_the_trace_of_the_hat_matrix():
    fit = examples.gaussian("s(x)", curve(lambda x: np.sin(6 * x))).fit("mle", reml=True)
    summary, structure = fit.summary(), fit.structure
    design = structure.training.matrices[0].toarray()
    design = design[:, design.any(axis=0)]
    ratio = summary.at["sigma", "estimate"] / summary.at["s(x)_sigma", "estimate"]
    gram = design.T @ design
    trace = np.trace(np.linalg.solve(gram + np.diag([0, 0] + [ratio**2] * 8), gram))
    assert summary.at["s(x)_sigma", "edf"] == pytest.approx(trace - 1)
    assert summary.attrs["edf"] == {"s(x)": summary.at["s(x)_sigma", "edf"]}
    new = pd.DataFrame({"x": np.linspace(0.05, 0.95, 9)})
    assert_allclose(fit.predict(new)["estimate"], np.sin(6 * new["x"]), atol=0.12)


@pytest.mark.filterwarnings("error::cpgbayes.FitWarning")
@pytest.mark.parametrize("reml", [False, True])
def test_a_smooth_that_is_a_line_converges_to_the_line(reml):
    straight = 0
    for seed in range(6):
        data = curve(lambda x: 2 * x, seed=seed)
        fit, line = (examples.gaussian(x, data).fit("mle", reml=reml) for x in ("s(x)", "x"))
        assert fit.converged
        if fit.summary().attrs["edf"]["s(x)"] < 1.001:
            straight += 1
            assert "s(x) is a straight line" in repr(fit.check())
            assert_allclose(fit.predict(), line.predict(), atol=1e-4)
    assert straight >= 3


def test_a_tensor_product_that_is_a_plane_converges():
    data = examples.table().assign(level=lambda x: x["depth"] / 100 + np.sin(np.arange(400.0) ** 2))
    fit = examples.gaussian("te(depth, X)", data).fit("mle", reml=True)
    assert fit.converged
    assert fit.summary().attrs["edf"]["te(depth,X)"] < 5


def test_check_says_when_k_is_too_small():
    data = curve(lambda x: np.sin(14 * x))
    small, enough = (examples.gaussian(f"s(x, k={k})", data).fit("mle").check() for k in (5, 15))
    assert "k looks too small in s(x, k=5)" in repr(small)
    assert "basis" not in [finding.topic for finding in enough]


def test_prediction_beyond_the_data_warns_unless_the_smooth_is_a_cycle():
    data, new = curve(lambda x: np.sin(2 * np.pi * x)), pd.DataFrame({"x": [0.25, 1.25]})
    with pytest.warns(cpg.FitWarning, match=r"s\(x\) is extrapolated in row 1"):
        examples.gaussian("s(x)", data).fit("mle").predict(new)
    cycle = examples.gaussian("s(x, bs='cc', knots=c(0, 1))", data).fit("mle").predict(new)
    assert_allclose(cycle.iloc[0], cycle.iloc[1])


def test_units_and_origins_change_nothing():
    data = examples.table()
    other = data.assign(
        depth=data["depth"] * 1000 - 5e4, catch=data["catch"] * 1e3, warmth=data["warmth"] / 50
    )
    for kind in ("curve", "varying", "tensor"):
        for method in ("mle", "map"):
            one, two = (examples.model(kind, data=x).fit(method).predict() for x in (data, other))
            assert_allclose(two, one * 1e3, rtol=2e-3)


def test_a_random_effect_smooth_is_a_random_intercept():
    one, other = (examples.model(x).fit("mle") for x in ("s(vessel, bs='re')", "(1|vessel)"))
    pd.testing.assert_frame_equal(one.summary(), other.summary())


def test_setting_random_effects_aside_keeps_the_smooth():
    fit = examples.fit("curve")
    pd.testing.assert_frame_equal(fit.predict(random_effects=False), fit.predict())
    assert np.array_equal(fit.simulate(2, 1, random_effects="new"), fit.simulate(2, 1))


def test_a_loaded_fit_uses_its_stored_basis(tmp_path, monkeypatch):
    fit = examples.fit("surface")
    fit.save(tmp_path / "fit.nc")
    monkeypatch.delattr(smooth, "learn_basis")
    assert cpg.load(tmp_path / "fit.nc").predict().equals(fit.predict())


def test_a_users_own_function_named_s_still_wins():
    model = examples.model("s(depth)", functions={"s": np.sqrt})
    assert list(model.priors) == ["Intercept", "s(depth)", "phi", "p"]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(year)", r"In s\(year\).*distinct"),
        ("s(depth, bs='ps')", r"In s\(depth, bs='ps'\).*'cr'"),
        ("s(depth, bs=cr)", "in quotes"),
        ("s(zone)", r"\(1\|zone\)"),
        ("s(depth, 5)", "setting with its name"),
        ("s(depth, k=2.5)", r"In s\(depth, k=2.5\)"),
        ("s(depth, X, Y)", r"In s\(depth, X, Y\)"),
        ("te(depth)", r"In te\(depth\)"),
        ("s(depth, m=2)", "Unknown argument"),
        ("s(depth) + s(depth, k=5)", "same term"),
        ("s(depth, vessel, bs='re')", r"0 \+ x\|g"),
        ("s(depth, by=warmth * 0)", "zero in every row"),
    ],
)
def test_bad_smooths_are_named(term, message):
    with pytest.raises(cpg.InputError, match=message):
        examples.model(term)


@pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")
def test_the_bias_correction_takes_a_smooth_as_known():
    fit = examples.quietly(examples.model("C(year) + s(depth, k=5) + field(X, Y)"))
    grid = examples.table(50, seed=3)[["X", "Y", "depth"]].assign(area=1.0)
    grid.loc[0, "depth"] = -600.0
    structure, gaussian = fit.structure, fit.result.gaussian
    rows = structure.rows(grid.assign(year=2001), offset=False)
    design = state_matrices(rows, fit.result.point)[0].toarray()
    curve, field = (np.arange(structure.size)[term.effects] for term in structure.terms)
    whole = gaussian.effects.columns(np.arange(structure.size))
    slopes = np.linalg.solve(whole[np.ix_(curve, curve)], whole[np.ix_(curve, field)]).T
    given = whole[np.ix_(field, field)] - slopes @ whole[np.ix_(curve, field)]
    shift = design[:, field] @ (gaussian.skew[field] - slopes @ gaussian.skew[curve])
    variance = np.diag(design[:, field] @ given @ design[:, field].T)
    expected = np.exp(predictors_at(structure, rows, fit.result.point)[0] + shift + variance / 2)
    index = fit.index("year", grid=grid, weights="area")
    assert index.loc[2001, "estimate"] == pytest.approx(expected.sum(), rel=1e-6)
