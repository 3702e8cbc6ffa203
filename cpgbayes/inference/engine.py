"""What a kind of model must supply in order to be fitted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from cpgbayes.description import Structure
from cpgbayes.inference.laplace.objective import MarginalLikelihood
from cpgbayes.inference.nuts.chains import Density
from cpgbayes.inference.result import Result


@dataclass(frozen=True)
class NoOptions:
    """The options of a method that takes only a seed."""

    seed: int


@dataclass(frozen=True)
class Method:
    """One way to fit a model.

    Attributes
    ----------
    options : type
        A dataclass that checks its values. Its first field is the seed, and the others are the
        keywords that `Model.fit` takes for this method.
    fit : callable
        Takes a structure and an instance of `options`.
    refit_at_level : callable, optional
        For a method whose intervals cannot be rebuilt from its result: takes a structure and the
        intervals' level.
    """

    options: type
    fit: Callable[[Structure, Any], Result]
    refit_at_level: Callable[[Structure, float], Result] | None = None

    @property
    def option_names(self) -> list[str]:
        """The keywords that the method takes."""
        return [option.name for option in fields(self.options) if option.name != "seed"]


@dataclass(frozen=True)
class Engine:
    """The methods and densities of one kind of model.

    Attributes
    ----------
    methods : callable
        Gives a structure's methods, by the names that users write.
    posterior_density : callable
        Given a structure and a seed: the posterior density in the sampler's coordinates.
    marginal_likelihood : callable
        Given a structure and whether to use REML: the likelihood with the random effects
        integrated out.
    refusals : dict
        Why a model lacks a method, for those that a user may well ask for.
    """

    methods: Callable[[Structure], dict[str, Method]]
    posterior_density: Callable[[Structure, int], Density]
    marginal_likelihood: Callable[[Structure, bool], MarginalLikelihood]
    refusals: Mapping[str, str] = field(default_factory=dict)
