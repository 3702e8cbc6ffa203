"""Evaluates PyMC graphs in Python, which for one or two calls is far quicker than compiling."""

import numpy as np
import pymc as pm
import pytensor
import pytest

MODE = pytensor.compile.Mode("py", "o1")


@pytest.fixture(autouse=True)
def uncompiled():
    with pytensor.config.change_flags(mode=MODE, cxx=""), np.errstate(all="ignore"):
        yield


def evaluate(outputs, given):
    """Return `outputs` with the variables that are the keys of `given` at its values."""
    function = pm.compile(list(given), outputs, mode=MODE, on_unused_input="ignore")
    return function(*given.values())


def few(idata, draws=4):
    return idata.isel(chain=[0], draw=slice(draws), missing_dims="ignore")


def first_draw(graph, idata):
    draw = idata.posterior.to_dataset().isel(chain=0, draw=0)
    return {rv: draw[rv.name].to_numpy() for rv in graph.free_RVs if rv.name in draw}
