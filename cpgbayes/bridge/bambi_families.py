"""The package's likelihoods as Bambi families, and priors for them that follow the data."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cpgbayes.errors import InputError, check_choice, import_extra, name_rows
from cpgbayes.families.base import Family
from cpgbayes.families.gengamma import DeltaGeneralizedGammaFamily, GeneralizedGammaFamily
from cpgbayes.families.poisson_gamma import PoissonGammaFamily
from cpgbayes.families.truncated import TruncatedNegativeBinomialFamily, TruncatedPoissonFamily
from cpgbayes.families.tweedie import TweedieFamily
from cpgbayes.scales import POWER

_INTERCEPT_SD = 5.0
_POWER_LINK = "logit(p - 1)"


class _Argument(NamedTuple):
    """A distribution's argument: its link, and its default prior where it has no formula."""

    link: str
    prior: str
    values: dict[str, float]


def _positive(spread: float) -> _Argument:
    return _Argument("log", "LogNormal", {"mu": 0, "sigma": spread})


_POWER = _Argument(_POWER_LINK, "1 + Beta", {"alpha": 2, "beta": 2})
_CHANCE = _Argument("logit", "Beta", {"alpha": 1, "beta": 1})
_GENGAMMA = {"sigma": _positive(1.0), "q": _Argument("identity", "Normal", {"mu": 0.5, "sigma": 1})}


@dataclass(frozen=True)
class _Entry:
    """A family, its PyMC distribution, and that distribution's arguments in the slots' order."""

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

    def checked_response(self, term: Any) -> np.ndarray:
        """Return the data of Bambi's response term, unless the family cannot have them."""
        data = term.term.data
        if term.categorical:
            raise InputError(f"{term.name!r} must be numeric for the {self.family.name} family.")
        y = _values(data)
        for rows, rule in self.family.invalid(y):
            if rows.any():
                places = name_rows(np.flatnonzero(rows).tolist())
                raise InputError(f"{term.name!r} is {rule}: see {places}, counting from 0.")
        return data


_ENTRIES = {
    entry.family.name: entry
    for entry in (
        _Entry(TweedieFamily(), "Tweedie", "mu", {"phi": _positive(3.0), "p": _POWER}),
        _Entry(
            PoissonGammaFamily(),
            "PoissonGamma",
            "lam",
            {"summand_mean": _positive(2.5), "alpha": _positive(1.5)},
        ),
        _Entry(TruncatedPoissonFamily(), "ZeroTruncatedPoisson", "mu", {}),
        _Entry(
            TruncatedNegativeBinomialFamily(),
            "ZeroTruncatedNegativeBinomial",
            "mu",
            {"alpha": _positive(2.0)},
        ),
        _Entry(GeneralizedGammaFamily(), "GeneralizedGamma", "mu", _GENGAMMA),
        _Entry(
            DeltaGeneralizedGammaFamily(),
            "HurdleGeneralizedGamma",
            "mu",
            {"psi": _CHANCE, **_GENGAMMA},
        ),
    )
}


def _values(data: Any) -> np.ndarray:
    """Return the response itself, which `weighted` and `censored` put in the first column."""
    return np.asarray(data, dtype=float).reshape(len(data), -1)[:, 0]


def _power_prior(name: str, alpha: Any, beta: Any, **kwargs: Any) -> Any:
    """Add a beta distribution stretched over (1, 2) to the model in context."""
    import pymc as pm

    def stretched(alpha: Any, beta: Any, size: Any) -> Any:
        return 1 + pm.Beta.dist(alpha, beta, size=size)

    interval = pm.distributions.transforms.Interval(1.0, 2.0)
    return pm.CustomDist(name, alpha, beta, dist=stretched, default_transform=interval, **kwargs)


def bambi_family(name: str) -> Any:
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
    """
    check_choice("Bambi family", name, _ENTRIES)
    bmb = import_extra("bambi", "bambi")
    import pytensor.tensor as pt

    from cpgbayes.distributions.gengamma import GeneralizedGamma, HurdleGeneralizedGamma
    from cpgbayes.distributions.truncated import ZeroTruncatedNegativeBinomial, ZeroTruncatedPoisson
    from cpgbayes.distributions.tweedie import PoissonGamma, Tweedie

    entry = _ENTRIES[name]
    known = [Tweedie, PoissonGamma, ZeroTruncatedPoisson, ZeroTruncatedNegativeBinomial]
    known += [GeneralizedGamma, HurdleGeneralizedGamma]
    distribution = {x.__name__: x for x in known}[entry.distribution]
    likelihood = bmb.Likelihood(entry.distribution, entry.parameters, entry.parent, distribution)
    power = bmb.Link(_POWER_LINK, POWER.working, POWER.natural, lambda eta: 1 + pt.sigmoid(eta))
    links = {key: power if link == _POWER_LINK else link for key, link in entry.links.items()}
    own = {
        # Bambi keeps these in a set, whose order would make a seed differ between processes.
        "auxiliary_parameters": tuple(entry.others),
        # Bambi reads the response through this hook, where a family has one.
        "get_data": staticmethod(entry.checked_response),
    }
    family = type(entry.distribution, (bmb.Family,), own)(name, likelihood, links)
    family.set_default_priors(
        {
            key: bmb.Prior(item.prior, dist=_power_prior if item is _POWER else None, **item.values)
            for key, item in entry.others.items()
        }
    )
    return family


def bambi_priors(model: Any) -> dict[str, Any]:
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
    """
    bmb = import_extra("bambi", "bambi")
    if not isinstance(model, bmb.Model) or model.family.name not in _ENTRIES:
        raise InputError("bambi_priors takes a bambi.Model with a family from cpg.bambi_family.")
    entry = _ENTRIES[model.family.name]
    links = {key: link.name for key, link in model.family.link.items()}
    if not (model.center_predictors and links.items() <= entry.links.items()):
        raise InputError(
            "bambi_priors needs the family's own links and center_predictors=True. "
            "For any other model, write the priors yourself."
        )
    y = _values(model.response_term.data)
    if reason := entry.family.degenerate(y):
        raise InputError(f"{model.response_term.name!r} is {reason}.")
    parts = [model.parameters[name] for name in entry.parameters]
    offsets = [
        sum((x.data.ravel() for x in getattr(part, "offset_terms", {}).values()), np.zeros(len(y)))
        for part in parts
    ]
    guesses = entry.family.guess(y, offsets, np.ones(len(y)))

    priors: dict[str, Any] = {}
    for name, part, guess in zip(entry.parameters, parts, guesses, strict=True):
        if entry.links[name] != "log":
            continue
        if name in model.marginal_parameters:
            if part.prior is model.family.default_priors[name]:
                priors[name] = bmb.Prior(
                    "LogNormal", **entry.others[name].values | {"mu": guess.value}
                )
        elif terms := _intercept_priors(bmb, part, guess.value):
            priors[name] = terms
    return priors


def _intercept_priors(bmb: Any, part: Any, level: float) -> dict[str, Any]:
    """Return priors for those intercepts of one formula that still have Bambi's defaults."""
    priors = {}
    for name, term in part.terms.items():
        if getattr(term, "kind", None) != "intercept" or not term.prior.auto_scale:
            continue
        if name in part.group_specific_terms:
            # Bambi's own scale grows with the covariates' means, to over 1,000 with a raw year.
            spread = bmb.Prior("HalfStudentT", nu=4, sigma=1)
            priors[name] = bmb.Prior("Normal", mu=0, sigma=spread)
        else:
            priors[name] = bmb.Prior("Normal", mu=level, sigma=_INTERCEPT_SD)
    return priors
