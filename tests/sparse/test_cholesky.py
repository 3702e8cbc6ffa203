"""The sparse factor against dense algebra and SciPy's splu."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import splu

import cpgbayes as cpg
from cpgbayes import limits
from cpgbayes.memory import Allowance
from cpgbayes.sparse import Cholesky, Covariance, SymbolicAnalysis, schedule
from cpgbayes.sparse.ordering import in_order
from cpgbayes.threads import using_cores


def scattered(size, density, seed):
    root = sparse.random_array((size, size), density=density, rng=seed)
    return sparse.csr_array(root @ root.T + 0.3 * sparse.eye_array(size))


def lattice(side):
    line = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.csr_array(sparse.kronsum(line, line))


def crossed(rows=3000, first=400, second=30):
    rng = np.random.default_rng(0)
    parts = [sparse.eye_array(n, format="csr")[rng.integers(n, size=rows)] for n in (first, second)]
    design = sparse.hstack([*parts, rng.normal(size=(rows, 2))], format="csr")
    return sparse.csr_array(design.T @ design + sparse.eye_array(design.shape[1]))


MATRICES = {
    "one": sparse.csr_array([[4.0]]),
    "small": scattered(40, 0.1, 0),
    "diagonal": sparse.diags_array(np.arange(1.0, 401), format="csr"),
    "lattice": lattice(25),
    "crossed": crossed(),
    "in parts": sparse.block_diag([lattice(15), crossed(), lattice(3)], format="csr"),
    "full": scattered(350, 0.2, 1),
}


def check_against_dense(matrix):
    cholesky, dense = Cholesky.of(matrix), matrix.toarray()
    inverse, size = np.linalg.inv(dense), len(dense)
    assert cholesky.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-8)
    right = np.random.default_rng(0).normal(size=(size, 3))
    assert_allclose(cholesky.solve(right), inverse @ right, atol=1e-9)
    assert_allclose(cholesky.solve(right[:, 0]), inverse @ right[:, 0], atol=1e-9)
    root = cholesky.colour(np.eye(size))
    assert_allclose(root @ root.T, inverse, atol=1e-9)
    entries = matrix.tocoo().coords
    selected = cholesky.selected_inverse[cholesky.analysis.positions(*entries)]
    assert_allclose(selected, inverse[entries], atol=1e-9)


@pytest.mark.parametrize("name", MATRICES)
def test_factor_solves_and_selected_inverse_match_dense_algebra(name):
    check_against_dense(MATRICES[name])


@settings(max_examples=15)
@given(st.integers(321, 420), st.floats(0.0005, 0.01), st.integers(0, 1000))
def test_any_pattern_matches_dense_algebra(size, density, seed):
    check_against_dense(scattered(size, density, seed))


def test_column_counts_are_those_of_the_dense_factor():
    matrix = scattered(120, 0.015, 3)
    pattern = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
    pattern.eliminate_zeros()
    ordering = in_order(pattern, np.random.default_rng(0).permutation(120))
    factor = np.linalg.cholesky(matrix.toarray()[np.ix_(ordering.order, ordering.order)])
    assert np.array_equal(ordering.counts, (factor != 0).sum(axis=0))


def test_a_large_lattice_matches_splu_with_no_more_fill():
    matrix = lattice(120)
    theirs = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    ours, right = Cholesky.of(matrix), np.sin(np.arange(120.0**2))
    assert ours.log_determinant == pytest.approx(np.log(theirs.U.diagonal()).sum(), rel=1e-12)
    assert_allclose(ours.solve(right), theirs.solve(right), atol=1e-11)
    assert ours.analysis.operations < 1.3 * np.sum(np.diff(theirs.L.indptr) ** 2.0)


@pytest.mark.parametrize("name", ["small", "lattice", "diagonal"])
@pytest.mark.parametrize("fault", [-1.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_is_refused(name, fault):
    matrix = MATRICES[name].tolil()
    matrix[7, 7] = fault
    with pytest.raises(np.linalg.LinAlgError):
        Cholesky.of(matrix.tocsr())


def test_a_factor_too_large_for_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(limits, "memory_allowance", lambda: Allowance(10**5, "this machine has"))
    monkeypatch.setattr(limits, "_NEGLIGIBLE_BYTES", 0)
    with pytest.raises(cpg.InputError, match=r"625 random effects.*\d entries.*GB.*coarser mesh"):
        SymbolicAnalysis.of(MATRICES["lattice"])


@pytest.mark.parametrize("name", ["small", "lattice", "in parts"])
@pytest.mark.parametrize("rows", [3, 3000])
def test_covariances_of_rows_inside_and_outside_the_pattern(name, rows):
    precision, rng = MATRICES[name], np.random.default_rng(1)
    size = precision.shape[0]
    transform = sparse.diags_array(rng.uniform(1, 2, size), format="csr")
    near = rng.integers(size, size=(2, rows, 1)) // 2 + np.array([0, 1, 7, size // 2])
    left, right = (
        sparse.csr_array(
            (rng.normal(size=rows * 4), x.ravel(), 4 * np.arange(rows + 1)), (rows, size)
        )
        for x in near.clip(max=size - 1)
    )
    covariance = Covariance(transform, sparse.tril(precision, format="csr"))
    dense = transform @ np.linalg.inv(precision.toarray()) @ transform
    for other in (left, right):
        expected = ((left @ dense) * other.toarray()).sum(axis=1)
        assert_allclose(covariance.between(left, other), expected, atol=1e-9)
    root = covariance.root(left[:3].toarray())
    assert_allclose(root @ root.T, left[:3] @ dense @ left[:3].T, atol=1e-9)


@pytest.mark.parametrize("has_precision", [False, True])
def test_columns_of_a_covariance(has_precision):
    transform = sparse.random_array((12, 40), density=0.3, format="csr", rng=1)
    precision = MATRICES["small"] if has_precision else sparse.eye_array(40, format="csr")
    lower = sparse.tril(precision, format="csr") if has_precision else None
    dense = transform @ np.linalg.inv(precision.toarray()) @ transform.T
    for chosen in (np.array([7, 2]), np.zeros(0, dtype=int)):
        assert_allclose(Covariance(transform, lower).columns(chosen), dense[:, chosen], atol=1e-12)


@pytest.mark.parametrize("name", ["diagonal", "lattice", "crossed", "in parts", "full", "wide"])
def test_threads_give_the_same_bits_and_match_dense_algebra(name, monkeypatch):
    monkeypatch.setattr(schedule, "_LEAST_TASK", 1e5)
    monkeypatch.setattr(schedule, "_NARROWEST", 8)
    monkeypatch.setattr(schedule, "_FEWEST_RIGHT_SIDES", 2)
    # The wide one has panels that are cut, and more lower rows than one strip holds.
    matrix = scattered(1100, 0.02, 2) if name == "wide" else MATRICES[name]
    right = np.random.default_rng(0).normal(size=(matrix.shape[0], 5))
    right[:225, :2] = 0  # all of the first part
    results = []
    for cores in (1, 3):
        with using_cores(cores):
            cholesky = Cholesky.of(matrix)
            at_entries = cholesky.invert()[cholesky.analysis.positions(*matrix.tocoo().coords)]
            results.append(np.r_[at_entries, cholesky.solve(right).ravel()])
    assert np.array_equal(*results)
    assert_allclose(matrix @ cholesky.solve(right), right, atol=1e-8)
    with using_cores(3):
        check_against_dense(matrix)
        with pytest.raises(np.linalg.LinAlgError):
            Cholesky.of(matrix - 2 * sparse.eye_array(matrix.shape[0]))


def test_a_covariance_made_ready_needs_no_other_factor(monkeypatch):
    precision = MATRICES["lattice"]
    covariance = Covariance(sparse.eye_array(625, format="csr"), sparse.tril(precision).tocsr())
    starts = np.arange(3000) % 500
    rows = [sparse.eye_array(625, format="csr")[starts + gap] for gap in (0, 53)]
    ready = covariance.ready_for([rows[0] + rows[1]])
    assert ready is not covariance
    assert covariance.ready_for(rows) is covariance
    monkeypatch.delattr(Covariance, "_beyond_pattern")
    expected = np.linalg.inv(precision.toarray())[starts, starts + 53]
    assert_allclose(ready.between(*rows), expected, atol=1e-9)
