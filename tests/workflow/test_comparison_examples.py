"""The examples in the docstrings of the comparisons run as shown."""

import doctest

import pytest

import cpgbayes as cpg

PUBLIC = [
    cpg.compare,
    cpg.compare_uncertainty,
    cpg.kfold,
    cpg.mesh_sensitivity,
    cpg.retrospective,
    cpg.step_indices,
]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_the_example_runs(public):
    example = doctest.DocTestParser().get_doctest(public.__doc__, {}, public.__name__, None, 0)
    results = doctest.DocTestRunner().run(example)
    assert results.attempted > 0
    assert results.failed == 0
