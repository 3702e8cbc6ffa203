"""EP's sweeps, against dense algebra and against the Gaussian family, where EP is exact."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cpgbayes as cpg
from cpgbayes.inference.ep import rows, stacks
from cpgbayes.inference.ep.sweeps import Propagation
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.objective import Target
from cpgbayes.sparse import analysis
from tests import zoo

PLAIN_PRIORS = {"Intercept": "Normal(0.5, 2)", "x": "Normal(0, 0.7)"}


def started(model):
    """Return a model's sweeps, and its working parameters at Laplace's mode."""
    laplace = Marginal(model.structure)
    mode = Target(laplace, priors=True).minimise(polish=False).point.detail
    return Propagation(laplace, mode, np.eye(len(mode.working))), mode.working


def settled(propagation, working):
    sweep = propagation.settle(working, propagation.first_sites, 1e-13)
    assert sweep.distance < 1e-13
    return sweep


def moved(structure, working, **values):
    working = working.copy()
    for name, value in values.items():
        place = next(i for i, own in enumerate(structure.names) if own.endswith(name))
        working[place] = structure.parameters[place].scale.working(value)
    return working


def small_table(seed=0, count=45):
    rng = np.random.default_rng(seed)
    table = zoo.table(rows=count, seed=seed).assign(x=rng.normal(size=count))
    table["t"] = rng.integers(6, size=count)
    table["count"] = rng.poisson(np.exp(0.4 * table["x"] + rng.normal(size=6)[table["t"]] - 0.5))
    return table


def dense_prior(table, sigma, rho):
    """The design, prior mean and covariance of ``~ x + ar1(t)``, from the textbook."""
    design = np.column_stack([np.ones(len(table)), table["x"], np.eye(6)[table["t"]]])
    covariance = np.diag([4.0, 0.49, *np.zeros(6)])
    covariance[2:, 2:] = sigma**2 * rho ** np.abs(np.subtract.outer(*[np.arange(6)] * 2))
    return design, np.r_[0.5, np.zeros(7)], covariance


def dense_ep(y, design, prior_mean, prior_covariance):
    """Sequential EP for Poisson counts, with cavities and a fine grid; and its log evidence."""
    precision, shift, logs = np.zeros((3, len(y)))
    grid = np.linspace(-12, 12, 4001)
    prior_precision = np.linalg.inv(prior_covariance)

    def gaussian():
        covariance = np.linalg.inv(prior_precision + (design.T * precision) @ design)
        return covariance @ (prior_precision @ prior_mean + design.T @ shift), covariance

    for _ in range(12):
        for i, row in enumerate(design):
            mean, covariance = gaussian()
            cavity_variance = 1 / (1 / (row @ covariance @ row) - precision[i])
            cavity_mean = cavity_variance * (row @ mean / (row @ covariance @ row) - shift[i])
            eta = cavity_mean + grid * cavity_variance**0.5
            mass = np.exp(y[i] * eta - np.exp(eta) - grid**2 / 2)
            centre = np.average(eta, weights=mass)
            variance = np.average((eta - centre) ** 2, weights=mass)
            precision[i] = 1 / variance - 1 / cavity_variance
            shift[i] = centre / variance - cavity_mean / cavity_variance
            site = stats.norm.logpdf(shift[i] / precision[i], eta, precision[i] ** -0.5)
            logs[i] = np.log(mass.sum() / np.exp(site - grid**2 / 2).sum())
    spread = design @ prior_covariance @ design.T + np.diag(1 / precision)
    integral = stats.multivariate_normal.logpdf(shift / precision, design @ prior_mean, spread)
    return *gaussian(), integral + logs.sum()


@pytest.mark.parametrize("dense_size", [0, 320], ids=["sparse factor", "dense factor"])
def test_the_fixed_point_is_that_of_textbook_ep(dense_size, monkeypatch):
    monkeypatch.setattr(analysis, "DENSE_SIZE", dense_size)
    table = small_table()
    model = cpg.glmm("count ~ x + ar1(t)", table, "poisson", priors=PLAIN_PRIORS)
    propagation, start = started(model)
    ours, theirs = [], []
    for sigma, rho in ((0.9, 0.3), (0.4, -0.6)):
        sweep = settled(propagation, moved(model.structure, start, sigma=sigma, rho=rho))
        design, *prior = dense_prior(table, sigma, rho)
        mean, covariance, evidence = dense_ep(table["count"].to_numpy(), design, *prior)
        assert_allclose(sweep.conditional.predictors[0], design @ mean, atol=2e-4)
        variances = np.einsum("ij,jk,ik->i", design, covariance, design)
        for block, root in zip(propagation.blocks, sweep.roots, strict=True):
            assert_allclose(root[0, 0] ** 2, variances[block.rows], rtol=2e-3)
        ours.append(sweep.evidence)
        theirs.append(evidence)
    assert np.diff(ours) == pytest.approx(np.diff(theirs), abs=2e-3)


def test_with_a_gaussian_family_the_evidence_and_the_draws_are_exact():
    table = small_table()
    model = cpg.glmm("count ~ x + ar1(t)", table, "gaussian", "identity", priors=PLAIN_PRIORS)
    propagation, start = started(model)
    ours, theirs, y = [], [], table["count"].to_numpy()
    for noise, sigma, rho in ((1.0, 0.9, 0.3), (1.4, 0.4, -0.6), (0.8, 1e-9, 0.9)):
        working = moved(model.structure, start, **{")_sigma": sigma, "rho": rho})
        working[model.structure.names.index("sigma")] = np.log(noise)
        sweep = settled(propagation, working)
        design, mean, covariance = dense_prior(table, sigma, rho)
        spread = design @ covariance @ design.T + noise**2 * np.eye(len(y))
        ours.append(sweep.evidence)
        theirs.append(stats.multivariate_normal.logpdf(y, design @ mean, spread))

        gain = covariance @ design.T @ np.linalg.inv(spread)
        exact_mean = mean + gain @ (y - design @ mean)
        exact_sd = np.sqrt(np.diag(covariance - gain @ design @ covariance))
        states = propagation.draw(sweep, 20_000, np.random.default_rng(1))
        drawn = np.hstack([states[:, :2], states[:, -6:]])
        assert (np.abs(drawn.mean(axis=0) - exact_mean) < 0.03 * exact_sd).all()
        assert_allclose(drawn.std(axis=0), exact_sd, rtol=0.02)
    assert_allclose(np.diff(ours), np.diff(theirs), atol=1e-7)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("tweedie", {"dispersion": "~ depth"}),  # its intercept's prior depends on p
        ("tweedie", {"link": "sqrt", "priors": {"C(year)": "Cauchy(0, 0.01)"}}),
        ("tweedie", {"priors": {"C(year)[2003]": "Uniform(-2, 2)"}}),
        ("pgm", {}),
        ("delta_gengamma", {"dispersion": "~ depth"}),
        ("hurdle", {}),
        ("inflated", {"zero_inflation": "~ (1|vessel)"}),
        ("counted", {}),
    ],
)
def test_the_gradient_is_that_of_the_evidence(name, arguments):
    formula = zoo.FIXED + " + (1 + scale(depth)|vessel)"
    model = zoo.model(name, formula, zoo.table(name, rows=150), **arguments)
    propagation, working = started(model)
    sweep = settled(propagation, working)
    outer = np.setdiff1d(model.structure.free, propagation.latent.integrated)
    units = np.array([item.unit for item in model.structure.parameters])
    direction = np.zeros(len(working))
    direction[outer] = np.random.default_rng(0).uniform(0.5, 1, len(outer)) * units[outer]
    above, below = (settled(propagation, working + x * direction).evidence for x in (1e-4, -1e-4))
    # The gradient is that of exact moments, and the quadrature has few nodes.
    assert sweep.gradient @ direction == pytest.approx((above - below) / 2e-4, abs=0.03, rel=2e-3)


def test_sites_that_are_a_little_off_leave_the_evidence_and_the_mean_nearly_right():
    propagation, working = started(zoo.model("delta_gamma"))
    exact = settled(propagation, working)
    sites = [site._replace(shift=site.shift + 0.004) for site in exact.conditional.sites]
    wider = propagation.sweep(working, sites, [1.03 * root for root in exact.roots])
    assert wider.evidence == pytest.approx(exact.evidence, abs=2e-3)
    rough = propagation.sweep(working, sites, exact.roots)
    error = np.abs(rough.conditional.mean - exact.conditional.mean).max()
    assert np.abs(rough.conditional.mean + rough.step - exact.conditional.mean).max() < error / 20


@pytest.mark.parametrize("name", zoo.REGRESSIONS)
def test_a_likelihood_at_many_nodes_is_the_likelihood_at_each(name):
    data = zoo.table(name, rows=40).assign(records=lambda x: 1 + np.arange(len(x)) % 3)
    structure = zoo.model(name, "catch ~ depth", data, frequency="records").structure
    design, likelihood = Marginal(structure).design, structure.likelihood()
    inputs = design.inputs(design.without_effects(structure.start))
    nodes = inputs[0] * np.array([[0.9], [1.0], [1.2]])
    together = likelihood.at_nodes([nodes, *inputs[1:]], 3, 1)
    assert_allclose(likelihood.at_nodes([nodes, *inputs[1:]], 3, 0)[0], together[0])
    for node, own in enumerate(nodes):
        value, gradient, _ = likelihood.derivatives([own, *inputs[1:]])
        assert_allclose(together[:, node], [value, *gradient], rtol=1e-9, atol=1e-11)


def test_predictors_share_a_site_only_where_they_meet():
    def parts(**arguments):
        structure = cpg.delta(zoo.FIXED, zoo.table(), family="gamma", **arguments).structure
        blocks = rows.row_blocks(structure, np.array([0, 1]), np.zeros((3, len(structure.y))))
        return {(tuple(x.slots), bool(structure.y[x.rows].all())) for x in blocks}

    assert parts() == {((1,), False), ((0,), True), ((1,), True)}
    assert parts(link="poisson") == {((1,), False), ((0, 1), True)}


@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_algebra_of_stacks(size):
    noise = np.random.default_rng(size).normal(size=(5, size, size + 2))
    matrices = noise @ noise.transpose(0, 2, 1)
    root = stacks.cholesky(np.moveaxis(matrices, 0, 2))
    assert_allclose(np.moveaxis(root, 2, 0), np.linalg.cholesky(matrices))
    inverse = stacks.sandwich(stacks.invert_lower(root), stacks.identity(size))
    assert_allclose(np.moveaxis(inverse, 2, 0), np.linalg.inv(matrices))
