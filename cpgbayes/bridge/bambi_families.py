"""The package's likelihoods as Bambi families, and priors for them that follow the data."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cpgbayes.errors import InputError, check_choice, import_extra, name_rows
from cpgbayes.families.base import Family
from cpgbayes.families.gengamma import DeltaGeneralizedGammaFamily, GeneralizedGammaFamily
from cpgbayes.families.poisson_gamma import PoissonGammaFamily
from cpgbayes.families.truncated import TruncatedNegativeBinomialFamily, TruncatedPoissonFamily
from cpgbayes.families.tweedie import TweedieFamily
from cpgbayes.scales import POWER

if TYPE_CHECKING:
    import bambi
    from bambi.model_components import DistributionalComponent
    from bambi.terms import ResponseTerm
    from pytensor.tensor import TensorVariable

_INTERCEPT_SD = 5.0
_POWER_LINK = "logit(p - 1)"


class _Argument(NamedTuple):
    """A distribution's argument: its link, and its default prior where it has no formula."""

    link: str
    prior: str
    prior_arguments: dict[str, float]


def _positive(log_sd: float) -> _Argument:
    return _Argument("log", "LogNormal", {"mu": 0, "sigma": log_sd})


_POWER = _Argument(_POWER_LINK, "1 + Beta", {"alpha": 2, "beta": 2})
_CHANCE = _Argument("logit", "Beta", {"alpha": 1, "beta": 1})
_GENGAMMA = {"sigma": _positive(1.0), "q": _Argument("identity", "Normal", {"mu": 0.5, "sigma": 1})}


@dataclass(frozen=True)
class _Definition:
    """A family, its PyMC distribution, and that distribution's arguments in the slots' order.

    `parent` is Bambi's word for the argument that the main formula models.
    """

    family: Family
    distribution: str
    parent: str
    others: dict[str, _Argument]

    @property
    def parameters(self) -> list[str]:
        return [self.parent, *self.others]

    @property
    def links(self) -> dict[str, str]:
        return {self.parent: "log"} | {name: item.link for name, item in self.others.items()}

    def checked_response(self, term: "ResponseTerm") -> np.ndarray:
        """Return the data of Bambi's response term, unless the family cannot have them."""
        data = term.term.data
        if term.categorical:
            raise InputError(f"{term.name!r} must be numeric for the {self.family.name} family.")
        for is_invalid, reason in self.family.invalid(_response_column(data)):
            if is_invalid.any():
                rows = name_rows(np.flatnonzero(is_invalid).tolist())
                raise InputError(f"{term.name!r} is {reason}: see {rows}, counting from 0.")
        return data


_DEFINITIONS = {
    definition.family.name: definition
    for definition in (
        _Definition(TweedieFamily(), "Tweedie", "mu", {"phi": _positive(3.0), "p": _POWER}),
        _Definition(
            PoissonGammaFamily(),
            "PoissonGamma",
            "lam",
            {"summand_mean": _positive(2.5), "alpha": _positive(1.5)},
        ),
        _Definition(TruncatedPoissonFamily(), "ZeroTruncatedPoisson", "mu", {}),
        _Definition(
            TruncatedNegativeBinomialFamily(),
            "ZeroTruncatedNegativeBinomial",
            "mu",
            {"alpha": _positive(2.0)},
        ),
        _Definition(GeneralizedGammaFamily(), "GeneralizedGamma", "mu", _GENGAMMA),
        _Definition(
            DeltaGeneralizedGammaFamily(),
            "HurdleGeneralizedGamma",
            "mu",
            {"psi": _CHANCE, **_GENGAMMA},
        ),
    )
}


def _response_column(data: np.ndarray) -> np.ndarray:
    """Return the response itself, which `weighted` and `censored` put in the first column."""
    return np.asarray(data, dtype=float).reshape(len(data), -1)[:, 0]


def _power_prior(name: str, alpha: float, beta: float, **kwargs: object) -> "TensorVariable":
    """Add a beta distribution stretched over (1, 2) to the model in context."""
    import pymc as pm

    def stretched(
        alpha: "TensorVariable", beta: "TensorVariable", size: "TensorVariable"
    ) -> "TensorVariable":
        return 1 + pm.Beta.dist(alpha, beta, size=size)

    interval = pm.distributions.transforms.Interval(1.0, 2.0)
    return pm.CustomDist(name, alpha, beta, dist=stretched, default_transform=interval, **kwargs)


def bambi_family(name: str) -> "bambi.Family":
    """Return a family for ``bambi.Model(formula, data, family=...)``.

    Every parameter can take a formula. Links are logs, except ``logit(p - 1)`` for the Tweedie
    power, the logit for ``psi`` and the identity for ``q``.
    Bambi centres an intercept's prior on 0 whatever the response's units, so pass the model to
    `bambi_priors` next.

    Parameters
    ----------
    name : str
        With its parameters: ``"tweedie"`` (``mu, phi, p``), ``"poisson_gamma"`` (``lam,
        summand_mean, alpha``), ``"truncated_poisson"`` (``mu``), ``"truncated_negbinomial"``
        (``mu, alpha``), ``"gengamma"`` (``mu, sigma, q``) or ``"delta_gengamma"`` (``mu, psi,
        sigma, q``). The main formula models the first. A truncated family's ``mu`` is the mean
        before truncation. Bambi has its own hurdle and zero-inflated counts.

    Returns
    -------
    bambi.Family

    Examples
    --------
    >>> import bambi as bmb
    >>> import cpgbayes as cpg
    >>> hauls = cpg.datasets.longline(hauls=200)  # simulated
    >>> family = cpg.bambi_family("tweedie")
    >>> model = bmb.Model("catch_kg ~ C(year) + offset(log(hooks))", hauls, family=family)
    >>> model.family.likelihood.parent
    'mu'
    """
    check_choice("Bambi family", name, _DEFINITIONS)
    bmb = import_extra("bambi", "bambi")
    import pytensor.tensor as pt

    from cpgbayes.distributions.gengamma import GeneralizedGamma, HurdleGeneralizedGamma
    from cpgbayes.distributions.truncated import ZeroTruncatedNegativeBinomial, ZeroTruncatedPoisson
    from cpgbayes.distributions.tweedie import PoissonGamma, Tweedie

    definition = _DEFINITIONS[name]
    distributions = (
        Tweedie,
        PoissonGamma,
        ZeroTruncatedPoisson,
        ZeroTruncatedNegativeBinomial,
        GeneralizedGamma,
        HurdleGeneralizedGamma,
    )
    distribution = {item.__name__: item for item in distributions}[definition.distribution]
    likelihood = bmb.Likelihood(
        definition.distribution, definition.parameters, definition.parent, distribution
    )
    power_link = bmb.Link(
        _POWER_LINK, POWER.working, POWER.natural, lambda eta: 1 + pt.sigmoid(eta)
    )
    links = {
        parameter: power_link if link == _POWER_LINK else link
        for parameter, link in definition.links.items()
    }
    overrides = {
        # Bambi keeps these in a set, whose order would make a seed differ between processes.
        "auxiliary_parameters": tuple(definition.others),
        # Bambi reads the response through this hook, where a family has one.
        "get_data": staticmethod(definition.checked_response),
    }
    family_class = type(definition.distribution, (bmb.Family,), overrides)
    family = family_class(name, likelihood, links)

    default_priors = {}
    for parameter, argument in definition.others.items():
        custom = _power_prior if argument is _POWER else None
        default_priors[parameter] = bmb.Prior(
            argument.prior, dist=custom, **argument.prior_arguments
        )
    family.set_default_priors(default_priors)
    return family


def bambi_priors(model: "bambi.Model") -> dict[str, "bambi.Prior | dict[str, bambi.Prior]"]:
    """Return priors that follow the data's units, for ``model.set_priors(...)``.

    Each intercept gets a Normal with standard deviation 5 around the value that fits the response
    roughly, offsets allowed for, and the standard deviation of a group intercept gets a
    HalfStudentT(4, 1). Each positive parameter without a formula keeps the width of its default
    prior and is centred like an intercept. Parameters without a log link, slopes, and whatever the
    model was already given a prior or a value for, are left as they are.

    Parameters
    ----------
    model : bambi.Model
        With a family from `bambi_family` and that family's own links.

    Returns
    -------
    dict
        By parameter: a prior or, where the parameter has a formula, priors by term.

    Examples
    --------
    >>> import bambi as bmb
    >>> import cpgbayes as cpg
    >>> hauls = cpg.datasets.longline(hauls=200)  # simulated
    >>> family = cpg.bambi_family("tweedie")
    >>> model = bmb.Model("catch_kg ~ C(year) + offset(log(hooks))", hauls, family=family)
    >>> priors = cpg.bambi_priors(model)
    >>> list(priors)
    ['mu', 'phi']
    >>> model.set_priors(priors)
    """
    bmb = import_extra("bambi", "bambi")
    if not isinstance(model, bmb.Model) or model.family.name not in _DEFINITIONS:
        raise InputError("bambi_priors takes a bambi.Model with a family from cpg.bambi_family.")
    definition = _DEFINITIONS[model.family.name]
    links = {key: link.name for key, link in model.family.link.items()}
    if not (model.center_predictors and links.items() <= definition.links.items()):
        raise InputError(
            "bambi_priors needs the family's own links and center_predictors=True. "
            "For any other model, write the priors yourself."
        )
    y = _response_column(model.response_term.data)
    if reason := definition.family.degenerate(y):
        raise InputError(f"{model.response_term.name!r} is {reason}.")
    parameters = [model.parameters[name] for name in definition.parameters]
    offsets = [_total_offset(parameter, len(y)) for parameter in parameters]
    guesses = definition.family.guess(y, offsets, np.ones(len(y)))

    priors = {}
    for name, parameter, guess in zip(definition.parameters, parameters, guesses, strict=True):
        if definition.links[name] != "log":
            continue
        has_formula = name not in model.marginal_parameters
        if has_formula:
            if by_term := _intercept_priors(parameter, guess.value):
                priors[name] = by_term
        elif parameter.prior is model.family.default_priors[name]:
            arguments = definition.others[name].prior_arguments | {"mu": guess.value}
            priors[name] = bmb.Prior("LogNormal", **arguments)
    return priors


def _total_offset(parameter: object, rows: int) -> np.ndarray:
    """Return the sum of a parameter's offsets. One without a formula has none."""
    terms = getattr(parameter, "offset_terms", {}).values()
    return sum((term.data.ravel() for term in terms), np.zeros(rows))


def _intercept_priors(
    parameter: "DistributionalComponent", centre: float
) -> dict[str, "bambi.Prior"]:
    """Return priors for those intercepts of one formula that still have Bambi's defaults."""
    import bambi as bmb

    priors = {}
    for name, term in parameter.terms.items():
        if getattr(term, "kind", None) != "intercept" or not term.prior.auto_scale:
            continue
        if name in parameter.group_specific_terms:
            # Bambi's own scale grows with the covariates' means, to over 1,000 with a raw year.
            sd_prior = bmb.Prior("HalfStudentT", nu=4, sigma=1)
            priors[name] = bmb.Prior("Normal", mu=0, sigma=sd_prior)
        else:
            priors[name] = bmb.Prior("Normal", mu=centre, sigma=_INTERCEPT_SD)
    return priors
