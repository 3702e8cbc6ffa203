"""Every plot documents its arguments, and its example runs."""

import doctest
import inspect
import io
import re

import pytest
from matplotlib.figure import Figure

from cpgbayes import plots

# The examples' fits are small, so they may be doubtful.
pytestmark = pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")
every_plot = pytest.mark.parametrize("name", plots.__all__)


def run_examples(documented, names):
    """Run a docstring's examples on a copy of `names`, and return the names that it ends with."""
    test = doctest.DocTestParser().get_doctest(documented.__doc__, names, "example", None, 0)
    results = doctest.DocTestRunner().run(test, clear_globs=False)
    assert results.attempted > 0
    assert results.failed == 0
    return test.globs


@pytest.fixture(scope="module")
def shared_names():
    names = run_examples(plots, {})
    return {name: names[name] for name in ("cpg", "tows", "cells", "fit")}


@every_plot
def test_the_example_draws_a_figure(name, shared_names):
    names = run_examples(getattr(plots, name), shared_names)
    figures = [value for value in names.values() if isinstance(value, Figure)]
    assert figures
    for figure in figures:
        figure.savefig(io.BytesIO(), format="png", dpi=20)


@every_plot
def test_the_docstring_lists_the_arguments_in_order(name):
    plot = getattr(plots, name)
    section = re.search(r"Parameters\n-+\n(.*)\n\nReturns\n", inspect.getdoc(plot), re.S)[1]
    headings = [line.partition(" : ")[0] for line in section.splitlines() if line[0] != " "]
    listed = [argument.lstrip("*") for line in headings for argument in line.split(", ")]
    assert listed == list(inspect.signature(plot).parameters)
