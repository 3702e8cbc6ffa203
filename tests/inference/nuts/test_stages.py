"""Each stage by itself: its result against NumPy's, and its adjoint against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats

from cpgbayes import native
from cpgbayes.description.bounds import Bounds
from cpgbayes.description.prior_density import prior_table
from cpgbayes.description.walls import Walls
from cpgbayes.inference.nuts.stages import effects, factors, likelihood, linear, parameters
from cpgbayes.inference.nuts.tape import Program, Span, Tape
from cpgbayes.parameters import Parameter
from cpgbayes.priors import Prior
from cpgbayes.sparse import Cholesky, SymbolicAnalysis
from cpgbayes.terms.covariance import covariance_factor
from tests import zoo
from tests.terms import examples

# A case records one stage that reads the span `x`. It returns the span that the stage fills, and a
# function of x for what should then be there and for the stage's term of the log-density.
CASES = {}
RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(7, 12))
SQUARE = RNG.normal(size=(3, 3))
BAND = sparse.diags_array([[-1.0] * 3, [2.5] * 4, [-1.0] * 3], offsets=[-1, 0, 1], format="csr")
PAIR = (BAND, sparse.diags_array([1.0, 2.0, 3.0, 4.0], format="csr"))
NOTHING = Span(0, 0)


def case(size):
    def register(function):
        CASES[function.__name__] = (size, function)
        return function

    return register


def weighted(weights):
    return (weights[0] * PAIR[0] + weights[1] * PAIR[1]).toarray()


def fixed_factor():
    analysis = SymbolicAnalysis.of(BAND, sparse_always=True)
    cholesky = Cholesky(analysis, analysis.values(BAND))
    return cholesky, factors.FixedFactor.of(cholesky)


@case(5)
def multiple(tape, x):
    return linear.add_multiple(tape, -1.5, x, tape.constant(np.ones(5))), lambda x: (1 - 1.5 * x, 0)


@case(12)
def wide_matrix(tape, x):
    return linear.add_dense(tape, MATRIX, x, tape.zeros(7)), lambda x: (MATRIX @ x, 0)


@case(7)
def tall_matrix(tape, x):
    return linear.add_dense(tape, MATRIX.T, x, tape.zeros(12)), lambda x: (x @ MATRIX, 0)


@case(36)
def blocks_with_an_empty_one(tape, x):
    pieces = (MATRIX[:5], MATRIX[:0], MATRIX[5:])
    target = linear.add_blocks(tape, linear.DenseBlocks.of(*pieces), x, tape.zeros(7))
    return target, lambda x: (np.r_[pieces[0] @ x[:12], pieces[2] @ x[24:]], 0)


@case(12)
def wide_sparse(tape, x):
    matrix = sparse.csr_array(MATRIX * (MATRIX > 0))
    return linear.add_sparse(tape, matrix, x, tape.zeros(7)), lambda x: (matrix @ x, 0)


@case(2)
def scattered(tape, x):
    return linear.add_at(tape, [3, 1], x, tape.zeros(4)), lambda x: ([0, x[1], 0, x[0]], 0)


@case(12)
def along_the_last_axis(tape, x):
    target = linear.add_along_axis(tape, SQUARE, 1, x, tape.zeros(12))
    return target, lambda x: (x.reshape(4, 3) @ SQUARE.T, 0)


@case(12)
def along_a_middle_axis(tape, x):
    target = linear.add_along_axis(tape, SQUARE, 2, x, tape.zeros(12))
    return target, lambda x: (SQUARE @ x.reshape(2, 3, 2), 0)


@case(15)
def gains(tape, x):
    share = np.array([1.0, 0.7, 0.4, 0.1, 1e-3])

    def posterior(x):
        """The prior's precision changes, and the data's precision and score do not."""
        precision, mean, noise = x.reshape(3, 5)
        variance = 1 / (precision + 1 / share - 1)
        values = variance * mean / share + np.sqrt(variance) * noise
        return values, np.log(variance / share).sum() / 2

    spans = (x.part(0, 5), x.part(5, 10), x.part(10, 15), tape.zeros(5))
    return effects.add_rescaled(tape, share, np.sqrt(share), *spans), posterior


@case(5)
def outer_product(tape, x):
    target = effects.add_outer_product(tape, x.part(0, 2), x.part(2, 5))
    return target, lambda x: (np.outer(x[:2], x[2:]), 0)


@case(9)
def rows_times(tape, x):
    target = effects.rows_times(tape, x.part(0, 6), x.part(6, 9))
    return target, lambda x: (x[:6].reshape(2, 3) * x[6:], 0)


@case(3)
def square_root(tape, x):
    return effects.square_root(tape, x), lambda x: (x**0.5, 0)


@case(3)
def inverse_square_root(tape, x):
    return effects.square_root(tape, x, inverse=True), lambda x: (x**-0.5, 0)


@case(6)
def logs(tape, x):
    effects.count_logs(tape, 2.5, x)
    return NOTHING, lambda x: ([], 2.5 * np.log(x).sum())


@case(6)
def standard_normal(tape, x):
    effects.count_standard_normal(tape, x)
    return NOTHING, lambda x: ([], stats.norm.logpdf(x).sum())


@case(10)
def independent_normal(tape, x):
    effects.count_independent_normal(tape, x.part(0, 5), x.part(5, 10))
    return NOTHING, lambda x: ([], stats.norm.logpdf(x[5:], 0, x[:5] ** -0.5).sum())


@case(6)
def quadratic(tape, x):
    effects.count_quadratic(tape, PAIR, x.part(0, 2), x.part(2, 6))
    return NOTHING, lambda x: ([], -x[2:] @ weighted(x) @ x[2:] / 2)


@case(4)
def colouring(tape, x):
    cholesky, factor = fixed_factor()
    return factors.add_coloured(tape, factor, x, tape.zeros(4)), lambda x: (cholesky.colour(x), 0)


@case(4)
def solve(tape, x):
    target = factors.add_solved(tape, fixed_factor()[1], x, tape.zeros(4))
    return target, lambda x: (linalg.solve(BAND.toarray(), x), 0)


@case(2)
def log_determinant(tape, x):
    factors.count_log_determinant(tape, 1.5, PAIR, x)
    return NOTHING, lambda x: ([], 1.5 * np.linalg.slogdet(weighted(x))[1])


@case(14)
def solve_with_root(tape, x):
    scales = np.array([1.0, 0.5, 2.0, 3.0])
    target = factors.solve_with_root(tape, PAIR, x.part(0, 2), scales, x.part(2, 14))
    return target, lambda x: (linalg.solve(weighted(x), (x[2:].reshape(3, 4) * scales).T).T, 0)


@case(1)
def log_sd(tape, x):
    def log_of_sd(v):
        return np.log(0.3 * np.sinh(0.4 * np.logaddexp(0, (v - 1.2) / 0.4)))

    def with_jacobian(x):
        return log_of_sd(x), np.log((log_of_sd(x + 1e-5) - log_of_sd(x - 1e-5)) / 2e-5).item()

    target = tape.zeros(1)
    parameters.add_log_sd(tape, parameters.SdScale(0.3, 0.4), -1.2, x.start, target.start)
    return target, with_jacobian


@case(3)
def saturation(tape, x):
    return parameters.saturated(tape, x), lambda x: (2 * np.tanh(x / 2), 0)


@case(3)
def working_values(tape, x):
    bounds = Bounds(np.array([-np.inf, 1.0, 0.0]), np.array([np.inf, np.inf, 2.0]))
    target = parameters.add_working_values(tape, bounds, x, tape.zeros(3))
    return target, lambda x: ([x[0], 1 + np.exp(x[1]), 2 / (1 + np.exp(-x[2]))], 0)


@case(2)
def walls(tape, x):
    def bent(x):
        push = 0.3 * np.logaddexp(0, (1 - x[1]) / 0.3)
        return [x[0] - 2 * push, x[1] + push], stats.logistic.logcdf(x[1], 1, 0.3)

    one = Walls(
        np.array([1]), np.ones(1), np.full(1, np.inf), np.full(1, 0.3), np.array([[-2.0, 0]])
    )
    return parameters.within_walls(tape, one, x), bent


@case(2)
def priors(tape, x):
    laws = (Prior("Normal", mu=1, sigma=2), Prior("StudentT", nu=3, mu=0, sigma=1))
    described = [Parameter(law.name, "coefficient", law) for law in laws]
    parameters.count_priors(tape, prior_table(described, Bounds.plain(2)), x)
    return NOTHING, lambda x: ([], stats.norm.logpdf(x[0], 1, 2) + stats.t.logpdf(x[1], 3))


@case(6)
def effect_regressions(tape, x):
    at_centre = covariance_factor(np.array([1.0, 2.0, 0.5, 0.3, -0.2, 0.1]), 3)[0]

    def from_the_covariance(x):
        relative = linalg.solve(at_centre, covariance_factor(x, 3)[0])
        lower = linalg.cholesky(relative @ relative.T, lower=True)
        sds = np.diag(lower)
        return np.tril(lower / sds, -1) + np.diag(sds**-2.0), 0

    return parameters.effect_regressions(tape, x.indices, at_centre), from_the_covariance


@case(4)
def matrix_weights(tape, x):
    within = examples.model("stretched").structure.terms[0].within
    target = parameters.matrix_weights(tape, within, x.indices)
    return target, lambda x: (within.weights_at(x)[0], 0)


@case(6)
def predictor(tape, x):
    groups = np.eye(4)[np.arange(31) % 4]
    design = np.column_stack([groups, np.arange(31) % 2, np.linspace(0, 1, 31)])
    target = tape.zeros(31)
    terms = [np.arange(4), np.array([4]), np.array([5])]
    likelihood.add_predictor(tape, sparse.csr_array(design), terms, x, target)
    return target, lambda x: (design @ x, 0)


@case(5)
def poisson_likelihood(tape, x):
    y = np.array([0.0, 1, 4, 2, 0])
    routine = zoo.model("poisson").structure.family.likelihood(y, None).routine([5])
    likelihood.count_likelihood(tape, routine, x)
    return NOTHING, lambda x: ([], stats.poisson.logpmf(y, np.exp(x)).sum())


def recorded(name):
    size, record = CASES[name]
    tape = Tape()
    x = tape.zeros(size)
    target, expected = record(tape, x)
    assert len(tape.stages) == 1
    return tape, Program(tape, x, target), expected


@pytest.mark.parametrize("name", CASES)
def test_a_stage_gives_what_it_should(name):
    _, program, expected = recorded(name)
    run = program.evaluation()
    gaps = []
    for x in np.random.default_rng(1).uniform(0.4, 1.4, (2, run.inputs)):
        value, filled = run(x)
        assert_allclose(filled, np.ravel(expected(x)[0]), rtol=1e-9, atol=1e-12)
        gaps.append(value - expected(x)[1])
    # A term of the log-density may leave out a constant.
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-8)


@pytest.mark.parametrize("name", CASES)
def test_an_adjoint_matches_finite_differences(name):
    program = recorded(name)[1]
    run = program.evaluation()
    rng = np.random.default_rng(2)
    x = rng.uniform(0.4, 1.4, run.inputs)
    weights = np.r_[rng.normal(size=run.outputs), 0.7]

    def total(x):
        value, filled = run(x)
        return np.r_[filled, value] @ weights

    numeric = [(total(x + step) - total(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))]
    assert_allclose(program.pullback()(np.r_[x, weights])[1], numeric, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_an_adjoint_adds_to_what_later_stages_have_left(name):
    tape = recorded(name)[0]
    stage = tape.stages[0]
    values = tape.initial()
    size = CASES[name][0]
    values[:size] = np.linspace(0.5, 1.3, size)
    stage_routines = [native.Routine(x, stage.data, len(values), len(values)) for x in stage[:2]]

    def run(routine, by):
        native._FROM_PYTHON(routine.entry)(values.ctypes.data, by.ctypes.data, routine.data)
        return by[:size]

    run(stage_routines[0], values)
    from_zeros = run(stage_routines[1], np.r_[np.zeros(size), np.ones(len(values) - size)])
    assert_allclose(run(stage_routines[1], np.ones(len(values))), 1 + from_zeros)


def test_every_stage_has_a_case():
    modules = (effects, factors, likelihood, linear, parameters)
    adjoints = {x for module in modules for name, x in vars(module).items() if "_adjoint" in name}
    assert adjoints == {recorded(name)[0].stages[0].adjoint for name in CASES}


@pytest.mark.parametrize("add", [linear.add_dense, linear.add_along_axis])
def test_a_large_matrix_is_rounded_only_to_single_precision(add):
    rng = np.random.default_rng(3)
    matrix, x = rng.normal(size=(500, 500)), rng.normal(size=500)
    tape = Tape()
    spans = (tape.zeros(500), tape.zeros(500))
    add(tape, matrix, *([1] if add is linear.add_along_axis else []), *spans)
    program = Program(tape, *spans)
    assert 0 < np.abs(program.evaluation()(x)[1] - matrix @ x).max() < 1e-4
    assert_allclose(program.pullback()(np.r_[x, x, 0])[1], x @ matrix, atol=1e-4)
