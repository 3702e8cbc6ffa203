"""The package's likelihoods as Bambi families, and priors for them that follow the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cpgbayes.errors import InputError, check_choice, import_extra, name_rows
from cpgbayes.families.base import Family
from cpgbayes.families.poisson_gamma import PoissonGammaFamily
from cpgbayes.families.truncated import TruncatedNegativeBinomialFamily, TruncatedPoissonFamily
from cpgbayes.families.tweedie import TweedieFamily
from cpgbayes.scales import POWER

_INTERCEPT_SD = 5.0
_POWER_LINK = "logit(p - 1)"


@dataclass(frozen=True)
class _Entry:
    """A family, its PyMC distribution, and that distribution's arguments in the slots' order.

    Each argument after the first has the log-scale standard deviation of its default prior,
    or None for the Tweedie power.
    """

    family: Family
    distribution: str
    parent: str
    others: dict[str, float | None]

    @property
    def parameters(self) -> list[str]:
        return [self.parent, *self.others]

    @property
    def links(self) -> dict[str, str]:
        return {self.parent: "log"} | {
            name: "log" if spread else _POWER_LINK for name, spread in self.others.items()
        }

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
        _Entry(TweedieFamily(), "Tweedie", "mu", {"phi": 3.0, "p": None}),
        _Entry(PoissonGammaFamily(), "PoissonGamma", "lam", {"summand_mean": 2.5, "alpha": 1.5}),
        _Entry(TruncatedPoissonFamily(), "ZeroTruncatedPoisson", "mu", {}),
        _Entry(
            TruncatedNegativeBinomialFamily(), "ZeroTruncatedNegativeBinomial", "mu", {"alpha": 2.0}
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
    power. Bambi centres an intercept's prior on 0 whatever the response's units, so pass the
    model to `bambi_priors` next.

    Parameters
    ----------
    name : {"tweedie", "poisson_gamma", "truncated_poisson", "truncated_negbinomial"}
        Their parameters are ``mu, phi, p``; ``lam, summand_mean, alpha``; ``mu``; and
        ``mu, alpha``. The main formula models the first. A truncated family's ``mu`` is the mean
        before truncation.

    Returns
    -------
    bambi.Family
    """
    check_choice("Bambi family", name, _ENTRIES)
    bmb = import_extra("bambi", "bambi")
    import pytensor.tensor as pt

    from cpgbayes.distributions.truncated import ZeroTruncatedNegativeBinomial, ZeroTruncatedPoisson
    from cpgbayes.distributions.tweedie import PoissonGamma, Tweedie

    entry = _ENTRIES[name]
    known = (Tweedie, PoissonGamma, ZeroTruncatedPoisson, ZeroTruncatedNegativeBinomial)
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
            key: bmb.Prior("LogNormal", mu=0, sigma=spread)
            if spread
            else bmb.Prior("1 + Beta", dist=_power_prior, alpha=2, beta=2)
            for key, spread in entry.others.items()
        }
    )
    return family


def bambi_priors(model: Any) -> dict[str, Any]:
    """Return priors that follow the data's units, for ``model.set_priors(...)``.

    Each intercept gets a Normal with standard deviation 5 around the value that fits the response
    roughly, offsets allowed for, and the standard deviation of a group intercept gets a
    HalfStudentT(4, 1). Each positive parameter without a formula keeps the width of its default
    prior and is centred like an intercept. The Tweedie power, slopes, and whatever the model was
    already given a prior or a value for, are left as they are.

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
        if entry.links[name] == _POWER_LINK:
            continue
        if name in model.marginal_parameters:
            if part.prior is model.family.default_priors[name]:
                priors[name] = bmb.Prior("LogNormal", mu=guess.value, sigma=entry.others[name])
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
