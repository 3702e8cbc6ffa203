"""What a likelihood must provide for fitting, prediction and simulation to work with it.

A family has a few *slots*, such as the mean, the dispersion and the power. The model fills each
slot from a formula or with one scalar parameter, and hands the family its *inputs*: one array or
float per slot, on the slot's working scale (log mu, not mu). Inputs broadcast against each other
and against ``y``, so they may be shaped (rows,) or (draws, rows).

A family with a `companion` column is also given ``y`` shaped (rows, 2), the response and then that
column, in `invalid`, `guess`, `likelihood`, `couples`, `logpdf`, `review` and `to_pymc`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from cpgbayes.native import Callback, Routine
from cpgbayes.priors import Prior
from cpgbayes.scales import LOG, Scale

Inputs = Sequence[Any]


@dataclass(frozen=True)
class Slot:
    """One argument of a likelihood.

    Attributes
    ----------
    name : str
        The parameter's name when the slot is a scalar. When it has a formula, the coefficients of
        every slot but the first start with this name: ``summand_Intercept``.
    scale : Scale
        From the input to the natural value.
    precision_power : float
        A row's precision weight w adds ``precision_power * log(w)`` to the input. A family whose
        slots all have 0 takes no precision weights.
    limits : tuple of float
        The natural values at which a likelihood fit stops a scalar that runs away.
    """

    name: str
    scale: Scale = LOG
    precision_power: float = 0.0
    limits: tuple[float, float] = (-np.inf, np.inf)


# Values of `Guess.spread`. Zeros set no upper bound on a size or a dispersion, so its prior must:
# a level without data gets about exp(spread² / 2) times the mean of the typical level.
WIDE, NARROW = 2.0, 1.0


@dataclass(frozen=True)
class Guess:
    """A slot's rough place given the data, from which starts and default priors are made.

    Attributes
    ----------
    value : float
        A constant input, less any offset, that fits the data roughly.
    prior : Prior or None
        The default prior of the natural value when the slot is a scalar.
    unit : float
        What counts as a large change of the input: 1 on a log scale, else in the data's units.
    shift, shift_per : float, dict
        A ``centered`` prior applies to the input plus `shift` plus, for each scalar slot named in
        `shift_per`, that number times its natural value. Tweedie's log phi + (p - 2) log mean(y)
        is free of units.
    spread : float
        The prior standard deviation of each effect when the slot has a formula, in `unit`s.
    informative : numpy.ndarray or None
        The only rows that say much about the slot. A factor with several of them in every level
        has nothing to borrow, so its spread grows to `WIDE`.
    """

    value: float
    prior: Prior | None = None
    unit: float = 1.0
    shift: float = 0.0
    shift_per: Mapping[str, float] = field(default_factory=dict)
    spread: float = WIDE
    informative: np.ndarray | None = None


class Derivatives(NamedTuple):
    """Each row's log-density, with derivatives in the inputs: (n,), (m, n) and (m, m, n)."""

    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray


class Tails(NamedTuple):
    """log P(Y < y), log P(Y = y) and log P(Y > y), each accurate when it is tiny."""

    below: np.ndarray
    at: np.ndarray
    above: np.ndarray


class Quantity(NamedTuple):
    """Something to predict: a function of the inputs, and the scale for its Wald interval."""

    function: Callable[[Inputs], np.ndarray]
    scale: Scale = LOG


class Caution(NamedTuple):
    """What a family doubts about its own fit."""

    severity: Literal["warning", "note"]
    message: str
    advice: str


# Phrases for `Family.alternatives`.
TRY_HEAVIER = "delta(family='lognormal') or delta(family='gengamma'), which allow a heavier tail"
TRY_LOGNORMAL = "a lognormal model: the log of the response, family='gaussian', link='identity'"


def by_node(values: Any, count: int) -> Any:
    """Lay an input of `Likelihood.at_nodes` out flat, node after node; a scalar stays one."""
    return np.tile(values, count) if np.ndim(values) == 1 else np.ravel(values)


class Likelihood:
    """A family bound to one response: what the optimiser and the sampler call, many times.

    A family overrides `Family.likelihood` with a subclass when it has a faster way. An input
    is a float (a scalar slot) or a contiguous (n,) array. Nothing raises or warns on wild inputs:
    the value becomes -inf or NaN. Chains call a `routine` from several threads at once.
    """

    def __init__(self, family: "Family", y: np.ndarray, frequency: np.ndarray | None) -> None:
        self.family = family
        self.y = y
        self.frequency = frequency

    def derivatives(self, inputs: Inputs) -> Derivatives:
        """Return `Family.derivatives`, each row multiplied by its frequency.

        Where every input involved is a float (the value counts too), only the sum over rows is
        used, so a subclass may spread that sum over the rows as it likes.
        """
        with np.errstate(all="ignore"):
            rows = self.family.derivatives(self.y, inputs)
            if self.frequency is None:
                return rows
            return Derivatives(*(part * self.frequency for part in rows))

    def at_nodes(self, inputs: Inputs, count: int, order: int) -> np.ndarray:
        """Return each row's log-density at `count` nodes of a quadrature, times its frequency.

        An input that differs between nodes is shaped (count, n). The result is shaped
        (1, count, n) or, if `order` is 1, (1 + m, count, n) with the gradient after the value.
        """
        out = np.empty((1 + order * len(inputs), count, len(self.y)))
        for node in range(count):
            rows = self.derivatives([x[node] if np.ndim(x) == 2 else x for x in inputs])
            out[0, node] = rows.value
            if order:
                out[1:, node] = rows.gradient
        return out

    def third_derivatives(self, inputs: Inputs, rows: Derivatives) -> np.ndarray | None:
        """Return the slope in each input of ``rows.hessian[0, 0]``, if that has a closed form.

        Otherwise the Laplace fit takes differences.
        """
        return None

    def routine(self, lengths: Sequence[int]) -> Routine:
        """Return the log-likelihood and its gradient, as a function of all the inputs in a row.

        `lengths` is n for each input that has a value per row, and 1 for a scalar. This plain way
        takes Python's lock, so a subclass should give a kernel.
        """
        ends = np.cumsum(lengths)[:-1]

        def total(inputs: np.ndarray, out: np.ndarray) -> float:
            parts = np.split(inputs, ends)
            value, gradient, _ = self.derivatives(
                [x if len(x) == len(self.y) else float(x[0]) for x in parts]
            )
            with np.errstate(all="ignore"):
                for own, row in zip(np.split(out, ends), gradient, strict=True):
                    own[:] = row if len(own) > 1 else row.sum()
                return float(value.sum())

        return Callback(total, sum(lengths))


class Family(ABC):
    """A likelihood for one row, as a function of its inputs.

    Attributes
    ----------
    name : str
        As users write it.
    slots : tuple of Slot
        The first takes the model's main formula.
    dispersion_slot : int or None
        The slot that a dispersion formula fills.
    mixture_slot : int or None
        The slot that mixes two laws; with a formula there, the likelihood may have several maxima.
    measure : str
        What the density is taken against: ``"mixed"`` (a mass at zero and a density above),
        ``"continuous"``, ``"count"`` or ``"positive count"``. Likelihoods compare only within one.
    has_variance_function : bool
        Whether the variance is a dispersion times a function of the mean.
    boundary_families : tuple of str
        The simpler families that this one becomes at the end of one parameter's range.
    limit_advice : dict
        What it means, and what to try, when a scalar runs to its lower and to its upper limit.
    alternatives : tuple of str
        What to try after a failed predictive check: if the data have the heavier tail, and if not.
    companion : str or None
        A column that is observed with the response, and whose values may be missing.
    """

    name: str
    slots: tuple[Slot, ...]
    measure: ClassVar[str]
    dispersion_slot: ClassVar[int | None] = None
    mixture_slot: ClassVar[int | None] = None
    has_variance_function: ClassVar[bool] = False
    boundary_families: ClassVar[tuple[str, ...]] = ()
    limit_advice: ClassVar[Mapping[str, tuple[str, str]]] = {}
    alternatives: ClassVar[tuple[str, str]] = (
        TRY_HEAVIER,
        "delta(family='gamma'), which models the zeros separately",
    )
    companion: str | None = None

    @abstractmethod
    def invalid(self, y: np.ndarray) -> list[tuple[np.ndarray, str]]:
        """Return, per rule, the rows that break it and the rest of "'catch' is ...".

        For example ``(y < 0, "negative, which a Tweedie response cannot be")``. `y` is finite.
        """

    def degenerate(self, y: np.ndarray) -> str | None:
        """Say why nothing can be estimated from this response as a whole, if that is so."""
        return None if (y != 0).any() else "zero in every row, so there is nothing to estimate"

    @abstractmethod
    def guess(self, y: np.ndarray, offsets: Inputs, frequency: np.ndarray) -> list[Guess]:
        """Place each slot roughly, given its (n,) offset; follow the units of `y` exactly."""

    @abstractmethod
    def derivatives(self, y: np.ndarray, inputs: Inputs) -> Derivatives:
        """Return each row's log-density, constants included, with analytic derivatives."""

    def likelihood(self, y: np.ndarray, frequency: np.ndarray | None) -> Likelihood:
        """Bind the family to a response."""
        return Likelihood(self, y, frequency)

    def couples(self, y: np.ndarray, first: int, second: int) -> np.ndarray:
        """Return the rows in which the second derivative in two slots may not be zero."""
        return np.ones(len(y), dtype=bool)

    @abstractmethod
    def logpdf(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the log-density, broadcast."""

    @abstractmethod
    def tails(self, y: np.ndarray, inputs: Inputs) -> Tails:
        """Return the log-probabilities below, at and above `y`, broadcast."""

    @abstractmethod
    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Return one exact draw, as a float, for each element of the broadcast inputs."""

    def draw_observed(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Return `draw`, with any companion along a new last axis."""
        return self.draw(inputs, rng)

    @abstractmethod
    def mean(self, inputs: Inputs) -> np.ndarray:
        """Return the expected response."""

    @abstractmethod
    def variance(self, inputs: Inputs) -> np.ndarray:
        """Return the variance of the response."""

    @abstractmethod
    def deviance(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return twice the log-density that a row would gain if its mean fitted it best."""

    def quantities(self) -> dict[str, Quantity]:
        """Return what can be predicted, by the name that ``predict(kind=...)`` takes."""
        return {"mean": Quantity(self.mean), "variance": Quantity(self.variance)}

    def abundance(self) -> Quantity:
        """Return what an index follows: the mean, untruncated where zeros are missing."""
        return self.quantities()["mean"]

    def review(self, y: np.ndarray, inputs: Inputs, frequency: np.ndarray) -> list[Caution]:
        """Return doubts that only this family can have, given (n,) inputs at the estimates."""
        return []

    @abstractmethod
    def to_pymc(self, name: str, inputs: Inputs, **kwargs: Any) -> Any:
        """Add the response to the PyMC model in context; `inputs` are tensors.

        `kwargs` hold ``observed`` and ``dims``. PyMC is imported here, never at the top of a file.
        """
