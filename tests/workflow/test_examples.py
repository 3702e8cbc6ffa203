"""The examples in the docstrings of the studies, the papers' analyses and the report run."""

import doctest

import pytest

import cpgbayes as cpg

NAMES = [
    "calibrate",
    "fit_many",
    "link_profile",
    "lr_test",
    "power_profile",
    "report",
    "simulation_study",
    "stock_synthesis",
    "stock_synthesis_composition",
    "summand_check",
    "taylor",
    "truncation_table",
]


# The examples' fits are small, so they may be doubtful.
@pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")
@pytest.mark.parametrize("name", NAMES)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(cpg, name).__doc__, {}, name, None, 0)
    results = doctest.DocTestRunner().run(example)
    assert results.attempted > 0
    assert results.failed == 0
