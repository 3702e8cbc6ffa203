"""The engine of every model with a formula, whose random effects are Gaussian."""

from dataclasses import dataclass

from cpgbayes.description import Structure
from cpgbayes.families.tweedie import TweedieFamily
from cpgbayes.inference.engine import Engine, Method, NoOptions
from cpgbayes.inference.ep.fit import EpOptions, fit_ep
from cpgbayes.inference.laplace.estimate import fit_map, fit_mle
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.nuts.options import NutsOptions
from cpgbayes.inference.nuts.posterior import Posterior, fit_nuts
from cpgbayes.inference.pql import fit_pql

_NO_PQL = (
    "Penalised quasi-likelihood ('pql') is only for glmm with family='tweedie', where it "
    "reproduces Candy (2004). For this model use 'mle', which is more accurate too."
)


@dataclass(frozen=True)
class MleOptions:
    """The options of ``fit("mle")``."""

    seed: int
    reml: bool = False


def _methods(structure: Structure) -> dict[str, Method]:
    methods = {
        "mle": Method(MleOptions, lambda structure, options: fit_mle(structure, options.reml)),
        "map": Method(NoOptions, lambda structure, _: fit_map(structure)),
        "ep": Method(EpOptions, fit_ep),
        "nuts": Method(NutsOptions, fit_nuts),
    }
    if isinstance(structure.family, TweedieFamily):
        methods["pql"] = Method(NoOptions, lambda structure, _: fit_pql(structure), fit_pql)
    return methods


ENGINE = Engine(
    methods=_methods,
    posterior_density=lambda structure, _: Posterior(structure),
    marginal_likelihood=Marginal,
    refusals={"pql": _NO_PQL},
)
