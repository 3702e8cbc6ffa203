"""What PyMC users meet at the edges: missing values, free variables and broadcasting."""

import numpy as np
import pymc as pm
import pytest

import cpgbayes as cpg
from cpgbayes.distributions.gengamma import HurdleGeneralizedGamma
from tests.bridge.graphs import uncompiled  # noqa: F401

# Each has a chance of exp(-0.6) of a zero.
MIXED = {
    cpg.Tweedie: (0.09, 1.0, 1.5),
    cpg.PoissonGamma: (0.6, 2.0, 1.5),
    cpg.LawOfLeaks: (0.6, 2.0),
    HurdleGeneralizedGamma: (1 - np.exp(-0.6), 1.0, 0.5, 0.3),
}
OTHERS = {
    cpg.DiscreteLawOfLeaks: (0.6, 0.5),
    cpg.ZeroTruncatedPoisson: (0.6,),
    cpg.ZeroTruncatedNegativeBinomial: (0.6, 2.0),
}


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("observed", [None, np.array([0, 1.5, np.nan])])
@pytest.mark.parametrize("law", MIXED)
def test_a_free_or_missing_value_can_be_drawn_but_not_sampled(law, observed):
    with pm.Model() as model:
        law("y", *MIXED[law], observed=observed)
        with pytest.raises(cpg.InputError, match=f"A {law.__name__} .* mass at zero"):
            model.logp()
    drawn = pm.draw(model.free_RVs[0], 400, random_seed=1)
    assert np.mean(drawn == 0) == pytest.approx(np.exp(-0.6), abs=0.08)


@pytest.mark.parametrize("law", [*MIXED, *OTHERS])
def test_array_parameters_broadcast_to_a_shape_to_dims_and_to_data(law):
    first, *rest = {**MIXED, **OTHERS}[law]
    arguments = first * np.array([0.5, 1, 1.5]), *rest
    with pm.Model(coords={"a": range(40), "b": range(3)}):
        variables = [
            law("by_shape", *arguments, shape=(40, 3)),
            law("by_dims", *arguments, dims=("a", "b")),
            law("by_data", *arguments, observed=np.ones((40, 3))),
        ]
    for drawn in pm.draw(variables, random_seed=1):
        assert drawn.shape == (40, 3)
        assert len(np.unique(drawn, axis=0)) > 3
    assert pm.logp(law.dist(*arguments), np.ones((40, 1))).eval().shape == (40, 3)
