"""Draws of whole states from a model's prior."""

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from cpgbayes.description.parameters import joint_normals
from cpgbayes.description.structure import Structure
from cpgbayes.errors import InputError
from cpgbayes.parameters import Parameter


class Distribution(Protocol):
    """What is needed of a frozen SciPy distribution."""

    def cdf(self, x: ArrayLike) -> np.ndarray:
        """Return the probability below each value."""

    def logpdf(self, x: ArrayLike) -> np.ndarray:
        """Return the log-density at each value."""

    def ppf(self, q: ArrayLike) -> np.ndarray:
        """Return the quantiles."""


def draw_prior(structure: Structure, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` states, random effects included, drawn from the prior."""
    structure.require_fittable()
    states = np.zeros((count, structure.size))
    states[:, : len(structure.parameters)] = structure.start
    index = {name: position for position, name in enumerate(structure.names)}
    for members, mean, root in joint_normals(structure.parameters):
        states[:, members] = mean + rng.standard_normal((count, len(members))) @ root.T
    # A centered prior refers to other parameters, so those are drawn first.
    for position in sorted(structure.free, key=lambda i: structure.parameters[i].is_centered):
        parameter = structure.parameters[position]
        if parameter.is_joint:
            continue
        # Invert the distribution function, over the part that the parameter can take.
        law = prior_law(parameter)
        low, high = law.cdf(parameter.support())
        values = parameter.scale.working(law.ppf(rng.uniform(low, high, count)))
        if parameter.is_centered:
            values = values - parameter.shift
            for name, weight in parameter.shift_per.items():
                other = index[name]
                values -= weight * structure.parameters[other].scale.natural(states[:, other])
        states[:, position] = values
    for term in structure.terms:
        states[:, term.effects] = term.draw(states[:, term.parameters], rng)
    return states


def prior_law(parameter: Parameter) -> Distribution:
    """Return the SciPy distribution that, cut to the parameter's support, is its prior."""
    from scipy import stats

    args = parameter.prior.args
    match parameter.prior.name:
        case "Normal" | "HalfNormal":
            return stats.norm(args.get("mu", 0.0), args["sigma"])
        case "TruncatedNormal":
            # SciPy's own, since the normal's distribution function has no digits left far out.
            low, high = (np.array(parameter.support()) - args["mu"]) / args["sigma"]
            return stats.truncnorm(low, high, args["mu"], args["sigma"])
        case "Laplace":
            return stats.laplace(args["mu"], args["b"])
        case "StudentT" | "HalfStudentT":
            return stats.t(args["nu"], args.get("mu", 0.0), args["sigma"])
        case "Cauchy" | "HalfCauchy":
            return stats.cauchy(args.get("alpha", 0.0), args["beta"])
        case "Exponential":
            return stats.expon(scale=1 / args["lam"])
        case "Gamma":
            return stats.gamma(args["alpha"], scale=1 / args["beta"])
        case "InverseGamma":
            return stats.invgamma(args["alpha"], scale=args["beta"])
        case "LogNormal":
            return stats.lognorm(args["sigma"], scale=np.exp(args["mu"]))
    lower, upper = parameter.prior.support(parameter.scale.lower, parameter.scale.upper)
    if not np.isfinite(upper - lower):
        raise InputError(
            f"Nothing can be drawn from the flat prior of {parameter.name!r}. Give it a proper "
            "one, such as a Normal."
        )
    return stats.beta(args.get("alpha", 1.0), args.get("beta", 1.0), lower, upper - lower)
