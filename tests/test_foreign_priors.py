"""Priors from PyMC and PreliZ become plain data, and are the same laws as theirs."""

import pickle
import subprocess
import sys

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.description.prior_draws import prior_law
from cpgbayes.parameters import Parameter
from cpgbayes.priors import ARGUMENTS, as_prior
from tests import zoo

FORMS = [
    ("Normal", {"mu": -0.3, "sigma": 2}),
    ("Normal", {"mu": 0, "tau": 3}),
    ("TruncatedNormal", {"mu": 1, "sigma": 2, "lower": 0.1, "upper": 4}),
    ("TruncatedNormal", {"mu": 1, "sigma": 2, "lower": -1}),
    ("TruncatedNormal", {"mu": 1, "sigma": 2, "upper": 3}),
    ("StudentT", {"nu": 3, "mu": 0.5, "sigma": 2}),
    ("StudentT", {"nu": 3, "mu": 0.5, "lam": 7}),
    ("Cauchy", {"alpha": -0.2, "beta": 3}),
    ("Laplace", {"mu": 0.4, "b": 3}),
    ("HalfNormal", {"sigma": 50}),
    ("HalfNormal", {"tau": 3}),
    ("HalfStudentT", {"nu": 4, "sigma": 2}),
    ("HalfStudentT", {"nu": 4, "lam": 3}),
    ("HalfCauchy", {"beta": 3}),
    ("Exponential", {"lam": 49}),
    ("Exponential", {"scale": 3}),
    ("Gamma", {"alpha": 2, "beta": 3}),
    ("Gamma", {"mu": 2, "sigma": 3}),
    ("InverseGamma", {"alpha": 2, "beta": 3}),
    ("InverseGamma", {"mu": 2, "sigma": 3}),
    ("LogNormal", {"mu": 0.3, "sigma": 2}),
    ("Uniform", {"lower": 0.1, "upper": 4}),
    ("Beta", {"alpha": 2, "beta": 3}),
    ("Beta", {"mu": 0.3, "sigma": 0.1}),
    ("Beta", {"mu": 0.3, "nu": 7}),
]
PYMC_ONLY = [("LogNormal", {"mu": 0.3, "tau": 3}), ("ChiSquared", {"nu": 3})]
VALUES = np.array([0.2, 0.5, 0.9])


def log_density(prior):
    parameter = Parameter("x", "coefficient", prior)
    law = prior_law(parameter)
    return law.logpdf(VALUES) - np.log(np.ptp(law.cdf(parameter.support())))


@pytest.mark.parametrize(("name", "arguments"), FORMS + PYMC_ONLY)
def test_a_pymc_distribution(name, arguments):
    theirs = getattr(pm, name).dist(**arguments)
    prior = as_prior(theirs)
    # PyMC does some of its arithmetic on small constants in 32 bits.
    assert_allclose(log_density(prior), pm.logp(theirs, VALUES).eval(mode="FAST_COMPILE"), 2e-6)
    assert as_prior(prior.to_text()) == prior
    if name in ARGUMENTS:
        ours = cpg.Prior(name, **arguments)
        assert prior.args == pytest.approx(ours.args, rel=1e-13)


@pytest.mark.parametrize(("name", "arguments"), [*FORMS, ("ChiSquared", {"nu": 3})])
def test_a_preliz_distribution(name, arguments):
    theirs = getattr(pytest.importorskip("preliz"), name)(**arguments)
    in_pymc = as_prior(getattr(pm, name).dist(**arguments))
    prior = as_prior(theirs)
    assert prior.name == in_pymc.name
    if name in ARGUMENTS:  # PreliZ works out the usual arguments too
        assert prior.args == pytest.approx({key: getattr(theirs, key) for key in prior.args})
    assert prior.args == pytest.approx(in_pymc.args, rel=1e-13)


def test_more_of_preliz():
    pz = pytest.importorskip("preliz")
    cut = as_prior(pz.Truncated(pz.Normal(1, tau=4), lower=0))
    assert cut == cpg.Prior("TruncatedNormal", mu=1, sigma=0.5, lower=0)
    assert as_prior(pz.Normal([1, 2], 3)) == cpg.Prior("Normal", mu=[1, 2], sigma=3)
    with pytest.raises(cpg.InputError, match="no value for 'sigma'"):
        as_prior(pz.Normal(mu=1))
    for other in (pz.Weibull(1, 2), pz.Truncated(pz.Gamma(2, 3), upper=4)):
        with pytest.raises(cpg.InputError, match=r"PreliZ's \w+ cannot be kept.*Laplace"):
            as_prior(other)


def test_more_of_pymc():
    cut = as_prior(pm.Truncated.dist(pm.Normal.dist(1, 2), lower=0))
    assert cut == cpg.Prior("TruncatedNormal", mu=1, sigma=2, lower=0)
    assert as_prior(pm.Normal.dist([1, 2], 3)) == cpg.Prior("Normal", mu=[1, 2], sigma=3)
    assert as_prior(pm.Normal.dist(1, 3, shape=4)) == cpg.Prior("Normal", mu=1, sigma=3)
    assert as_prior(pm.Exponential.dist(49)) == cpg.Prior("Exponential", lam=49)
    assert as_prior(pm.Flat.dist()) == cpg.Prior("Flat")


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: pm.Weibull.dist(1, 2), "PyMC's Weibull cannot be kept.*TruncatedNormal.*Beta"),
        (lambda: pm.Truncated.dist(pm.Gamma.dist(2, 3), upper=4), "PyMC's TruncatedGamma cannot"),
        (lambda: pm.MvNormal.dist([0, 0], np.eye(2)), "cannot be kept"),
        (lambda: 1 + pm.Beta.dist(2, 2), "An expression.*a Beta is stretched"),
        (lambda: pmd.HalfNormal.dist(50), "A variable of pymc.dims"),
        (lambda: pm.Normal.dist(0, pm.HalfNormal.dist()), "must be numbers"),
        (lambda: pm.Normal.dist(pm.Data("m", 1.0, model=pm.Model())), "must be numbers"),
        (lambda: pm.Normal.dist(np.zeros((2, 2))), r"not of shape \(2, 2\)"),
        (lambda: pm.HalfNormal.dist(-1), "finite and positive"),
        (lambda: pm.Gamma.dist(mu=1, sigma=-1), "finite and positive"),
        (lambda: pm.HalfNormal, r"pm.Normal.dist\(0, 1\)"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(cpg.InputError, match=words):
        zoo.model("tweedie", priors={"phi": make()})


def test_a_model_keeps_only_data():
    model = zoo.model("tweedie", priors={"phi": pm.HalfNormal.dist(50)})
    assert model.priors["phi"] == cpg.Prior("HalfNormal", sigma=50)
    assert b"pytensor" not in pickle.dumps(model)


def test_neither_library_is_imported_for_other_priors():
    program = (
        "import sys, cpgbayes as cpg\n"
        "hauls = cpg.datasets.longline(hauls=100)\n"
        "cpg.glmm('catch_kg ~ 1', hauls, priors={'phi': 'Gamma(mu=2, sigma=1)'})\n"
        "assert not {'pymc', 'pytensor', 'preliz'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
