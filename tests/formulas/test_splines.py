"""Spline bases, against their definitions and against mgcv's fits to simulated data."""

import numpy as np
import pytest
from scipy import interpolate, optimize

from cpgbayes.formulas.splines import Basis, learn_basis
from cpgbayes.formulas.splines.eigen import leading_eigenpairs

ROW = np.arange(1, 201)
X, Z, MONTH = (ROW * 0.6180339887 % 1) ** 2 * 10, ROW * 0.7548776662 % 1 * 3, ROW % 12 + 1.0
Y = np.sin(X) + np.cos(2 * Z) * X / 5 + np.sin(MONTH * np.pi / 6) + np.sin(ROW**2)
YEAR = (0.5, 12.5)
SMOOTHS = {
    "tp": ([X], {}),
    "cr": ([X], {"bs": "cr"}),
    "cc": ([X], {"bs": "cc"}),
    "ccends": ([MONTH], {"bs": "cc", "k": 8, "knots": YEAR}),
    "crk": ([X], {"bs": "cr", "knots": (1, 2, 4, 6, 8)}),
    "tp2": ([X, Z], {}),
    "te": ([X, Z], {"tensor": True}),
    "tetp": ([X, Z], {"tensor": True, "bs": "tp", "k": (6, 4)}),
    "tecc": ([X, MONTH], {"tensor": True, "bs": ("cr", "cc"), "knots": YEAR}),
}
# mgcv 1.8-41 by REML: the degrees of freedom, and the fitted values of rows 1, 50 and 200.
MGCV = {
    "tp": (7.05813, -0.47926, 0.95373, -0.40461),
    "cr": (6.71529, -0.53643, 1.01548, -0.46088),
    "cc": (6.13736, -0.55079, 0.96239, -0.47627),
    "ccends": (4.56165, 1.07433, 1.06160, -0.68697),
    "crk": (4.87845, -0.73190, 0.41522, -0.64666),
    "tp2": (20.76397, -0.30879, 0.83351, 0.51586),
    "te": (16.13550, -0.15787, 0.02170, 0.83383),
    "tetp": (18.45795, -0.47023, 0.54629, 0.62296),
    "tecc": (14.84020, 0.42329, 1.18664, -1.21702),
}


def learn(columns, frequency=None, tensor=False, **settings):
    x = np.column_stack(columns)
    frequency = np.ones(len(x)) if frequency is None else frequency
    return x, learn_basis(x, frequency, tensor=tensor, **settings)


def reml(basis, x, y):
    """Return a Gaussian fit's degrees of freedom and fitted values."""
    design = np.column_stack([np.ones(len(y)), basis(x)])
    free, gram = 1 + basis.unpenalised, design.T @ design

    def solve(log_weights):
        penalty = np.r_[np.zeros(free), np.exp(log_weights) @ basis.penalties]
        hessian = gram + np.diag(penalty)
        fitted = design @ np.linalg.solve(hessian, design.T @ y)
        score = (len(y) - free) * np.log(y @ (y - fitted)) + np.linalg.slogdet(hessian)[1]
        return (
            score - np.log(penalty[free:]).sum(),
            np.trace(np.linalg.solve(hessian, gram)),
            fitted,
        )

    start = np.zeros(len(basis.penalties))
    return solve(optimize.minimize(lambda at: solve(at)[0], start, jac="3-point").x)[1:]


@pytest.mark.parametrize("name", SMOOTHS)
def test_reml_fit_equals_mgcv(name):
    x, basis = learn(SMOOTHS[name][0], **SMOOTHS[name][1])
    edf, fitted = reml(basis, x, Y)
    assert edf == pytest.approx(MGCV[name][0], abs=5e-3)
    assert fitted[[0, 49, 199]] == pytest.approx(MGCV[name][1:], abs=5e-4)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("name", SMOOTHS)
def test_columns_are_standardised_over_the_records(name, centred):
    frequency = 0.1 + ROW % 7 / 3
    x, basis = learn(SMOOTHS[name][0], frequency, centred=centred, **SMOOTHS[name][1])
    columns, free = basis(x), basis.unpenalised
    products = columns.T * frequency @ columns / frequency.sum()
    assert products[:free] == pytest.approx(np.eye(free, len(products)), abs=1e-9)
    assert np.diag(products)[free:] @ (1 / basis.penalties.sum(axis=0)) == pytest.approx(1)
    assert (basis.penalties >= 0).all()
    if centred:
        assert frequency @ columns == pytest.approx(0, abs=1e-8)
    else:
        assert columns[:, 0] == pytest.approx(1)
    if len(basis.penalties) == 1:
        assert (basis.penalties == 1).all()
        assert products == pytest.approx(np.diag(np.diag(products)), abs=1e-9)


@pytest.mark.parametrize("name", SMOOTHS)
def test_row_order_and_saving_change_nothing(name):
    (columns, settings), frequency = SMOOTHS[name], 0.1 + ROW % 7 / 3
    x, basis = learn(columns, frequency, **settings)
    order = np.random.default_rng(1).permutation(len(x))
    arrays = learn(x[order].T, frequency[order], **settings)[1].to_arrays()
    assert all(a.dtype in (np.float64, np.int64) and a.ndim and a.size for a in arrays.values())
    again = Basis.from_arrays(arrays)
    assert again(x + 0.3) == pytest.approx(basis(x + 0.3), abs=1e-12)
    assert (again.bounds == basis.bounds).all()
    assert again(x[:0]).shape == (0, basis(x).shape[1])


def prior_covariance(basis, x):
    columns = basis(x)[:, basis.unpenalised :]
    return columns / (np.array([1.0, 7.0])[: len(basis.penalties)] @ basis.penalties) @ columns.T


@pytest.mark.parametrize("name", ["tp", "cr", "cc", "te", "tetp"])
@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (86400, 1.7e9)])
def test_units_do_not_change_the_prior(name, unit, origin):
    columns, settings = SMOOTHS[name]
    x, basis = learn(columns, **settings)
    moved, other = learn([columns[0] * unit + origin, *columns[1:]], **settings)
    assert prior_covariance(other, moved) == pytest.approx(prior_covariance(basis, x), abs=1e-5)


def test_frequencies_stand_for_repeated_rows():
    counts = ROW % 3
    x, weighted = learn([X], counts)
    _, repeated = learn([np.repeat(X, counts)])
    assert weighted(x) == pytest.approx(repeated(x))
    assert (weighted.bounds == [[X[counts > 0].min(), X[counts > 0].max()]]).all()


@pytest.mark.parametrize("name", ["tp", "cr", "cc", "crk"])
def test_penalty_is_the_integral_of_squared_curvature(name):
    _, basis = learn(SMOOTHS[name][0], **SMOOTHS[name][1])
    columns = basis(np.linspace(X.min(), X.max(), 20_001)[:, None])
    bends = np.diff(columns, 2, axis=0)
    integrals = bends.T @ bends
    expected = np.diag(np.r_[np.zeros(basis.unpenalised), basis.penalties[0]])
    assert integrals / integrals[-1, -1] == pytest.approx(expected, abs=5e-3)


@pytest.mark.parametrize(("bs", "ends"), [("cr", "natural"), ("cc", "periodic")])
def test_cubic_columns_are_the_interpolating_splines(bs, ends):
    knots = np.array([0, 0.5, 2, 3, 7, 10.0])
    x, basis = learn([X], bs=bs, knots=knots)
    expected = interpolate.CubicSpline(knots, basis(knots[:, None]), bc_type=ends)(X)
    assert basis(x) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("bs", ["tp", "cr"])
def test_curves_go_on_as_their_tangents(bs):
    _, basis = learn([np.r_[X, np.nextafter(X.max(), 11)]], bs=bs)
    for end, outward in zip(basis.bounds[0], (-1, 1), strict=True):
        inner, at, far = basis(end + outward * np.array([[-1e-6], [0], [5]]))
        assert (far - at) / 5 == pytest.approx((at - inner) / 1e-6, abs=1e-4)


def test_cyclic_values_wrap():
    x, basis = learn([MONTH], bs="cc", knots=YEAR)
    _, turned = learn([MONTH + 12 * (ROW % 5 - 2)], bs="cc", knots=YEAR)
    assert turned(x - 24) == pytest.approx(basis(x))
    assert basis.unpenalised == 0
    assert np.isinf(basis.bounds).all()


def test_full_thin_plate_is_scipys_interpolant():
    x, basis = learn([X[:25], Z[:25]], k=25, centred=False)
    new = np.column_stack([X[25:], Z[25:]])
    expected = interpolate.RBFInterpolator(x, Y[:25], kernel="thin_plate_spline")(new)
    assert basis(new) @ np.linalg.solve(basis(x), Y[:25]) == pytest.approx(expected, abs=1e-6)


def test_repeated_eigenvalues_are_all_found():
    grid = np.indices((18, 18)).reshape(2, -1).T
    matrix = np.linalg.norm(grid[:, None] - grid, axis=2) ** 3
    values, vectors = leading_eigenpairs(matrix.__matmul__, len(matrix), 20, block=8)
    assert np.abs(values) == pytest.approx(np.sort(np.abs(np.linalg.eigvalsh(matrix)))[:-21:-1])
    assert vectors.T @ vectors == pytest.approx(np.eye(20), abs=1e-10)


@pytest.mark.parametrize("variables", [1, 2])
def test_many_distinct_points_are_thinned(variables):
    x, basis = learn(np.random.default_rng(2).uniform(size=(variables, 2600)), centred=False)
    assert max(len(array) for array in basis.to_arrays().values()) == 2000
    wave = np.sin(3 * x.sum(axis=1))
    _, unthinned = learn(x[:2000].T, centred=False)
    assert np.linalg.lstsq(basis(x), wave)[1] < 1.2 * np.linalg.lstsq(unthinned(x), wave)[1]


@pytest.mark.parametrize("bs", ["tp", "cr"])
def test_very_skewed_values_give_a_sound_basis(bs):
    x, basis = learn([np.exp(2 * X)], bs=bs, k=20)
    columns = basis(x)
    assert columns.mean(axis=0) == pytest.approx(0, abs=1e-7)
    assert (columns**2).mean(axis=0).sum() == pytest.approx(2)


@pytest.mark.parametrize(
    ("columns", "settings", "reason"),
    [
        ([MONTH], {"k": 13}, "at least 13 distinct values, and the data have 12; set k=12"),
        ([ROW % 2], {}, "a line or a factor"),
        ([X[:0]], {}, "the data have 0"),
        ([MONTH, MONTH % 2], {}, "30 distinct points"),
        ([X, ROW % 4], {"tensor": True}, "of the second variable"),
        ([X], {"bs": "ps"}, "bs='ps' is unknown"),
        ([X], {"bs": ("cr", "cc")}, "is unknown"),
        ([X, Z], {"bs": "cr"}, r"use te\(\)"),
        ([X, Z, MONTH], {}, "one or two variables, not 3"),
        ([X], {"tensor": True}, "two variables, not 1"),
        ([X], {"k": 2}, "from 3"),
        ([X], {"k": 4.5}, "whole number"),
        ([X], {"k": "5"}, "whole number"),
        ([X, Z], {"k": (5, 5)}, "whole number"),
        ([X, Z], {"tensor": True, "k": (4, 4, 4)}, "one for each"),
        ([X, Z], {"tensor": True, "k": 40}, "1,600 columns"),
        ([X, Z], {"tensor": True, "knots": YEAR}, "cyclic variable"),
        ([X], {"knots": YEAR}, "its own knots"),
        ([X, Z], {"knots": YEAR}, "its own knots"),
        ([X], {"bs": "cr", "knots": YEAR}, "there are 2 knots"),
        ([X], {"bs": "cc", "k": 6, "knots": (0, 2, 5, 10)}, "two ends of the cycle"),
        ([X], {"bs": "cc", "knots": (1, 1)}, "different numbers"),
        ([MONTH * 12], {"bs": "cc", "knots": (0, 12)}, "one place in the cycle"),
        ([X, 2 * X + 1], {}, "follows from the other"),
        ([X, 2 * X + 1], {"tensor": True}, "follows from the other"),
        ([np.r_[X, np.inf]], {}, "infinite"),
    ],
)
def test_unusable_settings_give_a_reason(columns, settings, reason):
    with pytest.raises(ValueError, match=reason):
        learn(columns, **settings)
