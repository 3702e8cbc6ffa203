import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from tests.terms import examples


@pytest.mark.filterwarnings("error::cpgbayes.FitWarning")
def test_a_slope_that_does_not_vary_gives_a_converged_fit_called_singular():
    singular = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        g, x = np.repeat(np.arange(15), 12), rng.normal(size=180)
        y = rng.poisson(np.exp(1 + 0.3 * x + rng.normal(0, 0.5, 15)[g]))
        data = pd.DataFrame({"y": y, "x": x, "g": g})
        fit, simpler = (cpg.glmm(f"y ~ x + ({z}|g)", data, "poisson").fit("mle") for z in "x1")
        assert fit.converged
        assert fit.loglik > simpler.loglik - 1e-6
        assert fit.summary()["se"].iloc[:2].between(0.01, 0.3).all()
        estimates = fit.summary()["estimate"]
        on_boundary = abs(estimates["1,x|g_corr"]) > 0.9999 or estimates["x|g_sigma"] < 1e-4
        assert on_boundary == ("singular" in repr(fit.check()))
        singular += on_boundary
    assert singular >= 6


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("(0 + zone||vessel)", "(0 + north|vessel) + (0 + south|vessel)"),
        ("(zone||vessel)", "(1|vessel) + (0 + south|vessel)"),
        ("(zone + warmth||vessel)", "(1|vessel) + (0 + south|vessel) + (0 + warmth|vessel)"),
    ],
)
def test_two_bars_make_a_factors_effects_independent(term, by_hand):
    data = examples.table()
    data = data.join(pd.get_dummies(data["zone"], dtype=float))
    one, other = (examples.quietly(examples.model(x, data=data)) for x in (term, by_hand))
    assert one.loglik == pytest.approx(other.loglik, abs=1e-6)
    assert_allclose(one.summary()["estimate"], other.summary()["estimate"], atol=1e-4)
    assert_allclose(one.predict(data.head(9)), other.predict(data.head(9)), rtol=1e-3)
