"""Orders of elimination without pymetis, which has no wheel for Windows or ARM Linux."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from cpgbayes.sparse import Cholesky, dissection, ordering
from tests.terms import examples


def chain(length):
    return sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(length, length))


def field(side):
    """A Matérn field's precision links each vertex to its neighbours' neighbours."""
    neighbours = sparse.kronsum(chain(side), chain(side))
    return neighbours @ neighbours


def with_shared_field(yearly, side, years):
    link = sparse.kron(np.ones((years, 1)), sparse.kronsum(chain(side), chain(side)))
    return sparse.block_array([[yearly, link], [link.T, field(side)]])


def pattern_of(matrix):
    pattern = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
    pattern.eliminate_zeros()
    return pattern.astype(bool)


FIELDS = {
    "one field": lambda: field(60),
    "independent years": lambda: with_shared_field(sparse.kron(np.eye(12), field(14)), 14, 12),
    "linked years": lambda: sparse.kron(chain(16), field(15)),
    "linked and shared": lambda: with_shared_field(sparse.kron(chain(30), field(11)), 11, 30),
}


@pytest.mark.parametrize("name", FIELDS)
def test_the_factor_is_nearly_as_small_as_with_metis(name, monkeypatch):
    pytest.importorskip("pymetis")
    pattern = pattern_of(FIELDS[name]())
    with_metis = ordering.best_ordering(pattern)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    without = ordering.best_ordering(pattern)
    assert np.array_equal(np.sort(without.order), np.arange(pattern.shape[0]))
    assert without.operations < 2 * with_metis.operations


def test_a_spatial_fit_does_not_need_pymetis(monkeypatch):
    def fit():
        model = examples.model("field(X, Y, time=year, process='ar1')", mesh=examples.lattice(9))
        return examples.quietly(model, "map")

    monkeypatch.setattr(ordering, "_CHEAP", 0)
    monkeypatch.setattr(ordering, "_WORTH_DISSECTING", 0)
    usual = fit()
    monkeypatch.setitem(sys.modules, "pymetis", None)
    dissected = []
    dissect = dissection.nested_dissection
    monkeypatch.setattr(
        dissection, "nested_dissection", lambda graph: dissected.append(graph) or dissect(graph)
    )
    without = fit()
    assert dissected
    assert_allclose(without.summary(), usual.summary(), rtol=1e-4)


@pytest.mark.parametrize("density", [0.0, 0.002, 0.02, 1.0])
def test_any_graph_is_dissected_into_an_order_that_factorises(density):
    root = sparse.random_array((400, 400), density=density, rng=1)
    matrix = sparse.csr_array(root @ root.T + sparse.eye_array(400))
    order = dissection.nested_dissection(pattern_of(matrix))
    assert np.array_equal(np.sort(order), np.arange(400))
    expected = np.linalg.slogdet(matrix.toarray())[1]
    assert Cholesky.of(matrix, order).log_determinant == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_a_separator_covers_the_cut_and_is_as_small_as_a_largest_matching(seed):
    half = sparse.random_array((80, 80), density=0.02, rng=seed)
    graph = pattern_of(half + half.T).astype(float)
    is_first = np.arange(80) < 35
    is_cover = dissection._cover_of_cut(graph, is_first)
    assert graph[is_first & ~is_cover][:, ~is_first & ~is_cover].nnz == 0
    assert is_cover.sum() == np.sum(maximum_bipartite_matching(graph[:35, 35:]) >= 0)


def test_a_field_that_every_year_shares_comes_last():
    pymetis = pytest.importorskip("pymetis")
    pattern = pattern_of(with_shared_field(sparse.kron(np.eye(20), field(14)), 14, 20))
    plain, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(*ordering.compressed(pattern)))
    best = ordering.best_ordering(pattern)
    assert best.operations < 0.9 * ordering.in_order(pattern, np.asarray(plain)).operations
