"""The engine of RLOL and RDLOL, whose effects are integrated out exactly."""

from cpgbayes.description import Structure
from cpgbayes.errors import InputError
from cpgbayes.inference.engine import Engine, Method, NoOptions
from cpgbayes.inference.leaks.marginal import ExactMarginal
from cpgbayes.inference.leaks.methods import (
    McemOptions,
    Posterior,
    fit_map,
    fit_mcem,
    fit_mle,
    fit_nuts,
)
from cpgbayes.inference.leaks.survey import survey_of
from cpgbayes.inference.nuts.options import NutsOptions

_METHODS = {
    "mle": Method(NoOptions, lambda structure, _: fit_mle(structure), fit_mle),
    "map": Method(NoOptions, lambda structure, _: fit_map(structure)),
    "nuts": Method(NutsOptions, fit_nuts),
    "mcem": Method(McemOptions, fit_mcem),
}
_NO_EP = (
    "RLOL and RDLOL have no fit by 'ep': their effects are far from Gaussian, and are "
    "integrated out exactly. Use 'nuts', which is already quick for them."
)


def _marginal_likelihood(structure: Structure, reml: bool) -> ExactMarginal:
    if reml:
        raise InputError("This model has no coefficients for REML to integrate out.")
    return ExactMarginal(structure, survey_of(structure))


ENGINE = Engine(
    methods=lambda _: _METHODS,
    posterior_density=lambda structure, seed: Posterior(structure, survey_of(structure), seed),
    marginal_likelihood=_marginal_likelihood,
    refusals={"ep": _NO_EP},
)
