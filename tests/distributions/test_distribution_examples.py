"""Every distribution documents its real arguments, and its examples run as shown."""

import doctest
import inspect
import pydoc

import pytest

import cpgbayes as cpg
from cpgbayes import stats

LAWS = [getattr(stats, name) for name in stats.__all__]
METHODS = [getattr(law, name) for law in LAWS for name in dir(law) if not name.startswith("_")]
PYMC = [value for name in cpg.__all__ if hasattr(value := getattr(cpg, name), "dist")]
FUNCTIONS = METHODS + [distribution.dist for distribution in PYMC]


@pytest.mark.parametrize("public", [*map(type, LAWS), *PYMC, *FUNCTIONS])
def test_the_example_runs(public):
    example = doctest.DocTestParser().get_doctest(public.__doc__, {}, public.__name__, None, 0)
    results = doctest.DocTestRunner().run(example)
    assert results.attempted > 0
    assert results.failed == 0


def test_every_argument_is_documented():
    for function in FUNCTIONS:
        section = inspect.getdoc(function).split("Parameters\n----------\n")[1]
        section = section.split("\n\nReturns\n")[0]
        headings = [line.split(" :")[0] for line in section.splitlines() if line[0] != " "]
        documented = ", ".join(headings).replace("*", "")
        assert documented == ", ".join(inspect.signature(function).parameters), function


def test_help_shows_the_arguments():
    shown = "".join(pydoc.plain(pydoc.render_doc(stats.tweedie.logpdf)).split())
    assert "logpdf(y:'ArrayLike',mu:'ArrayLike',phi:'ArrayLike',p:'ArrayLike')" in shown
    with pytest.raises(TypeError, match=r"TweedieLaw.logpdf\(\) missing .* 'p'"):
        stats.tweedie.logpdf(1, mu=1, phi=1)
