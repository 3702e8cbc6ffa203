"""The examples in the docstrings of tables, meshes, data sets and priors run as shown."""

import doctest

import pytest

import cpgbayes as cpg

PUBLIC = [
    cpg.read_table,
    cpg.add_xy,
    cpg.mesh,
    cpg.read_mesh,
    cpg.Mesh,
    cpg.Mesh.save,
    cpg.Mesh.with_barrier,
    cpg.design_index,
    cpg.Prior,
    *(getattr(cpg.datasets, name) for name in cpg.datasets.__all__),
]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__qualname__)
def test_the_example_runs(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(public.__doc__, {}, public.__name__, None, 0)
    results = doctest.DocTestRunner().run(example)
    assert results.attempted > 0
    assert results.failed == 0
