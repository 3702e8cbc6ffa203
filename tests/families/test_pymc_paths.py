"""Each family's PyMC response has the log-density and derivatives of its own kernel."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

from tests.families.test_contract import CASES, Case


@pytest.mark.parametrize("name", CASES)
def test_pymc_logp_equals_the_kernel(name):
    case = Case(*CASES[name])
    inputs = [pt.dvector(shape=case.y.shape) for _ in case.inputs]
    with pm.Model() as model:
        response = case.family.to_pymc(
            "y", [*inputs, *map(pt.as_tensor, case.known)], observed=case.y
        )
    value = pm.logp(response, model.rvs_to_values[response])
    gradient = pytensor.grad(value.sum(), inputs)
    graphs = [value, pt.stack(gradient)]
    if name.startswith("excess"):
        graphs.append(pt.stack([pt.stack(pytensor.grad(g.sum(), inputs)) for g in gradient]))
    with np.errstate(all="ignore"):
        found = pytensor.function(inputs, graphs, mode="FAST_COMPILE")(*case.inputs)
    for part, expected in zip(found, case.family.derivatives(case.y, case.inputs), strict=False):
        assert_allclose(part, expected, rtol=1e-9, atol=1e-10)
