"""The ways round Bambi's limits that docs/bambi.md gives."""

import numpy as np
import pytest

import cpgbayes as cpg
from tests import zoo
from tests.bridge.graphs import MODE

bmb = pytest.importorskip("bambi")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


@pytest.fixture(scope="module")
def model():
    family = cpg.bambi_family("truncated_poisson")
    model = bmb.Model("catch ~ poly(depth, 2)", zoo.table("truncated_poisson"), family=family)
    model.set_alias({"poly(depth, 2)": "depth_curve"})
    model.build()
    return model


def test_an_alias_takes_the_comma_out_of_the_dimensions(model):
    dims = model.backend.model.named_vars_to_dims
    assert dims["depth_curve"]
    assert not any("," in dim for own in dims.values() for dim in own)


@pytest.mark.filterwarnings("ignore:Skipping .* as JAX tracing")
def test_jax_takes_the_gradient_of_a_family_of_ours(model):
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    graph = model.backend.model
    point = graph.initial_point()
    slopes = jax.jit(jax.grad(get_jaxified_logp(graph)))([point[x.name] for x in graph.value_vars])
    np.testing.assert_allclose(np.hstack(slopes), graph.compile_dlogp(mode=MODE)(point), rtol=1e-9)
