"""What every method of a fit starts from."""

from functools import cached_property

from cpgbayes.analysis.answers import Answers
from cpgbayes.analysis.simulator import Simulator
from cpgbayes.analysis.specification import Specification
from cpgbayes.analysis.strata.added import AddedStrataAnswers
from cpgbayes.analysis.strata.answers import StrataAnswers
from cpgbayes.description import Structure
from cpgbayes.description.leaks import StrataStructure
from cpgbayes.inference.methods import METHOD_NAMES
from cpgbayes.inference.result import Result

_ANSWERS: dict[type[Structure], type[Answers]] = {
    Structure: Answers,
    StrataStructure: StrataAnswers,
}
_ANSWERS_WITH_ADDED_TERM = {**_ANSWERS, StrataStructure: AddedStrataAnswers}


class FittedCore:
    """A model's specification and one result of fitting it."""

    def __init__(self, specification: Specification, result: Result) -> None:
        self.specification = specification
        self.structure = specification.structure
        self.result = result

    def __specification__(self) -> Specification:
        return self.specification

    @cached_property
    def answers(self) -> Answers:
        """What is worked out differently for each kind of model. For internal use."""
        if self.result.is_prior:
            # Without data there is nothing to integrate out exactly: the draws are all there is.
            return Answers(self.structure, self.result)
        kinds = _ANSWERS if self.structure.added is None else _ANSWERS_WITH_ADDED_TERM
        return kinds[type(self.structure)](self.structure, self.result)

    @property
    def simulator(self) -> Simulator:
        """The source of states and replicates for the checks. For internal use."""
        return Simulator(self.answers)

    @property
    def method(self) -> str:
        """The method, as given to `Model.fit`."""
        return self.result.method

    @property
    def label(self) -> str:
        """The method in words."""
        if self.result.info.get("reml") and self.method == "mle":
            return "REML"
        return METHOD_NAMES[self.method]

    @property
    def seed(self) -> int:
        """The seed that repeats this fit."""
        return self.result.info["seed"]

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum, or the sampler passed its diagnostics."""
        return self.result.converged

    @property
    def loglik(self) -> float | None:
        """The log-likelihood, random effects integrated out; None for a posterior and PQL."""
        return self.result.loglik

    @property
    def aic(self) -> float | None:
        """Akaike's criterion, counting every free parameter; None where `loglik` is."""
        return None if self.loglik is None else 2 * len(self.structure.free) - 2 * self.loglik
