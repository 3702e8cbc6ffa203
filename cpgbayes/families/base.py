"""What a family must provide for fitting, prediction and simulation to work with it.

A family is the distribution of one row's response. To add one, subclass `Family` and write its
abstract methods; all the others have defaults. `gamma.py` is a short example, and gets its speed
by subclassing `CompiledFamily`, which writes `logpdf` and `derivatives` from compiled kernels;
`RowDensity`, in `stats/_rowwise.py`, says what those are given and return.

Four words recur:

- A *slot* is one argument of the distribution. The gamma has two, its mean and its shape. The
  model fills a slot from a formula, or with one scalar parameter.
- An *input* is a slot's value on its working scale: log(mu), not mu. Methods are given `inputs`,
  one for each slot and in the slots' order, and all derivatives are in the inputs.
- A *known input* is an argument that is read from the table and not estimated, such as a row's
  number of trials, or its kind. Most families have none. They follow the slots' in `inputs`, so
  they stay with their rows, but have no derivatives; a `Likelihood` holds them, and is not given
  them again.
- A row's *frequency* is the number of identical records that it stands for.

Shapes are written with n for the number of rows, and m for the number of slots. An input is a
float, or an array shaped (n,) or (draws, n). Inputs broadcast against each other and against the
response `y`, and a result has the shape of them all together unless its method says otherwise.

A family with a `companion` column is given `y` shaped (n, 2), the response and then that column,
in `invalid`, `guess`, `likelihood`, `couples`, `logpdf`, `review` and `to_pymc`.

A family with known inputs is given them as further columns of `y` in `invalid`, `degenerate`,
`guess`, `likelihood` and `review`, which are about the records themselves.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from cpgbayes.findings import Finding
from cpgbayes.native import Callback, Routine
from cpgbayes.priors import Prior
from cpgbayes.scales import LOG, Scale

type Input = np.ndarray | float
type Inputs = Sequence[Input]
# One array for each slot, shaped (n,) even where the slot is a scalar.
type RowInputs = Sequence[np.ndarray]
# A PyTensor variable. PyTensor has no types to check against, and is slow to import.
type Tensor = Any
# Which rows break a rule, as an (n,) mask, and the words that complete "'catch' is ...".
type BrokenRule = tuple[np.ndarray, str]


@dataclass(frozen=True)
class Slot:
    """One argument of a family's distribution.

    Attributes
    ----------
    name : str
        The parameter's name when the slot is a scalar. When it has a formula, the coefficients of
        every slot but the first start with this name: ``summand_Intercept``.
    scale : Scale
        From the input to the natural value.
    precision_power : float
        How a row's precision weight w enters: it adds ``precision_power * log(w)`` to the input.
        The gamma's shape has 1, and a standard deviation has -0.5. A family whose slots all have
        0 takes no precision weights.
    limits : tuple of float
        The natural values at which a likelihood fit stops a scalar that runs away.
    """

    name: str
    scale: Scale = LOG
    precision_power: float = 0.0
    limits: tuple[float, float] = (-np.inf, np.inf)


# Values of `Guess.spread`. Zeros set no upper bound on a size or a dispersion, so its prior must:
# a level without data gets about exp(spread² / 2) times the mean of the typical level.
WIDE = 2.0
NARROW = 1.0


@dataclass(frozen=True)
class Guess:
    """A slot's rough value given the data, from which starts and default priors are made.

    Most families need only ``Guess(value)`` for the mean, and
    ``Guess(value, prior, spread=NARROW)`` for a dispersion.

    Attributes
    ----------
    value : float
        A constant input, less any offset, that fits the data roughly.
    prior : Prior or None
        The default prior of the natural value when the slot is a scalar.
    unit : float
        What counts as a large change of the input: 1 on a log scale, else in the data's units.
    shift : float
        What is added to the input, to free it of the data's units, before a ``centered`` prior
        applies.
    shift_per : dict
        A further shift, per unit of the natural value of each scalar slot that is named. Tweedie's
        log(phi) + (p - 2) log(mean y) is free of units, so its `shift` is -2 log(mean y), and its
        `shift_per` is ``{"p": log(mean y)}``.
    spread : float
        The prior standard deviation of each effect when the slot has a formula, in `unit`s.
    informative : ndarray of shape (n,) or None
        A mask of the only rows that say much about the slot. A factor with several of them in
        every level has nothing to borrow, so its spread grows to `WIDE`.
    departures : ndarray of shape (n,) or None
        How far each row's rough input lies from `value`, where rows are in different units. The
        coefficients that can give these differences start there, and their priors centre there.
    """

    value: float
    prior: Prior | None = None
    unit: float = 1.0
    shift: float = 0.0
    shift_per: Mapping[str, float] = field(default_factory=dict)
    spread: float = WIDE
    informative: np.ndarray | None = None
    departures: np.ndarray | None = None


class Derivatives(NamedTuple):
    """Each row's log-density, with its derivatives in the inputs.

    Attributes
    ----------
    value : ndarray of shape (n,)
    gradient : ndarray of shape (m, n)
    hessian : ndarray of shape (m, m, n)
    """

    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray

    @classmethod
    def from_stacked(cls, stacked: np.ndarray, slots: int) -> "Derivatives":
        """Split a kernel's output, of shape (1 + m + m², n), without copying it."""
        gradient = stacked[1 : 1 + slots]
        hessian = stacked[1 + slots :].reshape(slots, slots, *stacked.shape[1:])
        return cls(stacked[0], gradient, hessian)


class Tails(NamedTuple):
    """log P(Y < y), log P(Y = y) and log P(Y > y), each accurate when it is tiny.

    `at` is -inf wherever the distribution is continuous. Quantile residuals are made from these.
    """

    below: np.ndarray
    at: np.ndarray
    above: np.ndarray


class Quantity(NamedTuple):
    """Something to predict: a function of the inputs, and the scale for its Wald interval.

    If it `is_monotone` in the first input, and no other slot moves it, its interval is instead
    that of the first input, transformed. That keeps it within any bounds that the row has.
    """

    function: Callable[[Inputs], np.ndarray]
    scale: Scale = LOG
    is_monotone: bool = False


# Phrases for `Family.alternatives`.
TRY_HEAVIER = "delta(family='lognormal') or delta(family='gengamma'), which allow a heavier tail"
TRY_LOGNORMAL = "family='lognormal'"


class Family(ABC):
    """The distribution of one row's response, as a function of its inputs.

    A subclass must set the first three attributes.

    Attributes
    ----------
    name : str
        As users write it.
    slots : tuple of Slot
        The first takes the model's main formula.
    measure : {"mixed", "continuous", "count", "positive count", "by kind"}
        What the density is taken against; "mixed" is a mass at zero and a density above it.
        Likelihoods can be compared only within one measure.
    dispersion_slot : int or None
        The slot that a dispersion formula fills. It must have a `precision_power`, and a family
        in which any slot has one must name it.
    mixture_slot : int or None
        The slot that mixes two distributions. With a formula there, the likelihood may have
        several maxima, and the fit looks for them.
    has_variance_function : bool
        Whether the variance is a dispersion times a function of the mean, and the mean is
        orthogonal to the other slots. The dispersion is ``exp(-input / precision_power)``.
    boundary_families : tuple of str
        The simpler families that this one becomes at the end of one parameter's range.
    limit_advice : dict
        By a slot's name: what it means, and what to try, when the scalar runs to its lower limit
        and when it runs to its upper one.
    alternatives : tuple of str
        What to try after a failed predictive check: if the data have the heavier tail, and if not.
    companion : str or None
        A column that is observed with the response, and whose values may be missing.
    trials_column, kind_column : str or None
        The columns from which `known_inputs` reads each row's number of trials, and its kind.
    own_link : str or None
        The name of the link, if it is no power of the mean and users choose it.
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
    trials_column: str | None = None
    kind_column: str | None = None
    own_link: str | None = None

    # What every family writes.

    @abstractmethod
    def invalid(self, y: np.ndarray) -> list[BrokenRule]:
        """Return each rule that a response must keep, with the rows that break it.

        For example ``[(y < 0, "negative, which a Tweedie response cannot be")]``. `y` is finite.
        """

    @abstractmethod
    def guess(self, y: np.ndarray, offsets: RowInputs, frequency: np.ndarray) -> list[Guess]:
        """Return a rough value and a default prior for each slot, given its offset.

        They must follow the units of `y` exactly, so that a change of units changes no answer.
        """

    @abstractmethod
    def logpdf(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the log-density, constants included."""

    @abstractmethod
    def derivatives(self, y: np.ndarray, inputs: Inputs) -> Derivatives:
        """Return the same log-density, with its analytic gradient and Hessian in the inputs."""

    @abstractmethod
    def tails(self, y: np.ndarray, inputs: Inputs) -> Tails:
        """Return the log-probabilities below, at and above `y`."""

    @abstractmethod
    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Return one exact draw, as a float, for each element of the broadcast inputs."""

    @abstractmethod
    def mean(self, inputs: Inputs) -> np.ndarray:
        """Return the expected response."""

    @abstractmethod
    def variance(self, inputs: Inputs) -> np.ndarray:
        """Return the variance of the response."""

    @abstractmethod
    def deviance(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return twice the log-density that a row would gain if its mean fitted it best."""

    @abstractmethod
    def to_pymc(self, name: str, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Add the response to the PyMC model in context.

        `kwargs` are PyMC's ``observed`` and ``dims``. Import PyMC inside this method: at the top
        of a file it would slow every quick fit.
        """

    # What a family may change.

    def known_inputs(self, table: pd.DataFrame) -> tuple[np.ndarray, ...]:
        """Read the known inputs, each shaped (n,), and refuse values that cannot be.

        One whose column the table lacks is NaN, and only a method that needs it refuses that.
        """
        return ()

    def trials(self, known: Inputs) -> np.ndarray | None:
        """Return the numbers of trials, given the known inputs; None if the family has none."""
        return None

    def degenerate(self, y: np.ndarray) -> str | None:
        """Complete "'catch' is ...", if nothing can be estimated from the response as a whole."""
        if (y != 0).any():
            return None
        return "zero in every row, so there is nothing to estimate"

    def quantities(self) -> dict[str, Quantity]:
        """Return what can be predicted, by the name that ``predict(kind=...)`` takes.

        A family whose measure is "mixed" or "count" must add ``"zero_probability"``.
        """
        return {"mean": Quantity(self.mean), "variance": Quantity(self.variance)}

    def abundance(self) -> Quantity:
        """Return what an index follows: the mean, untruncated where zeros are missing."""
        return self.quantities()["mean"]

    @property
    def is_of_chances(self) -> bool:
        """Whether what an index follows is a chance, and so is not per unit of any effort."""
        return self.abundance().scale.upper == 1

    def without_deviance(self, inputs: Inputs) -> np.ndarray:
        """Return the response at which a deviance residual changes its sign."""
        return self.mean(inputs)

    def advice_at_limits(self, name: str) -> tuple[str, str] | None:
        """Return the `limit_advice` for a scalar, if there is any."""
        return self.limit_advice.get(name)

    def boundaries_to(self, simpler: "Family") -> int | None:
        """Count the scalars that must reach a limit to give another family; None if none does."""
        if simpler.name == self.name:
            return 0
        return 1 if simpler.name in self.boundary_families else None

    def review(self, y: np.ndarray, inputs: RowInputs, frequency: np.ndarray) -> list[Finding]:
        """Return doubts about a fit that only this family can have, given the fitted inputs.

        Their codes are in `finding_codes`, under the topic "family".
        """
        return []

    def draw_observed(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Return `draw`, with any companion along a new last axis."""
        return self.draw(inputs, rng)

    def couples(self, y: np.ndarray, first: int, second: int) -> np.ndarray:
        """Return a mask of the rows in which ``hessian[first, second]`` may differ from zero.

        Leaving out the rows where it never does keeps the model's Hessian sparse.
        """
        return np.ones(len(y), dtype=bool)

    def likelihood(self, y: np.ndarray, frequency: np.ndarray | None) -> "Likelihood":
        """Bind the family to a response. A family with a faster way returns a subclass."""
        return Likelihood(self, y, frequency)


class Likelihood:
    """A family bound to one response: what the optimiser and the sampler call, many times.

    This class works for any family, through `Family.derivatives`; subclasses only add speed.
    Here an input is a float, for a scalar slot, or a contiguous (n,) array. Nothing raises or
    warns on wild inputs: the value becomes -inf or NaN.
    """

    def __init__(self, family: Family, y: np.ndarray, frequency: np.ndarray | None) -> None:
        self.family = family
        self.y = y
        self.frequency = frequency

    def derivatives(self, inputs: Inputs) -> Derivatives:
        """Return `Family.derivatives`, each row multiplied by its frequency.

        Of the value, and of a derivative in scalar slots alone, callers use only the sum over
        rows. A subclass may spread those sums over the rows as it likes.
        """
        with np.errstate(all="ignore"):
            rows = self.family.derivatives(self.y, inputs)
            if self.frequency is None:
                return rows
            return Derivatives(*(part * self.frequency for part in rows))

    def third_derivatives(self, inputs: Inputs, rows: Derivatives) -> np.ndarray | None:
        """Return the derivative of ``rows.hessian[0, 0]`` in each input, shaped (m, n).

        None means that there is no closed form, and the Laplace fit then takes differences.
        """
        return None

    def at_nodes(self, inputs: Inputs, count: int, order: int) -> np.ndarray:
        """Return each row's log-density at `count` nodes of a quadrature, times its frequency.

        An input that differs between nodes is shaped (count, n). The result is shaped
        (1, count, n) or, if `order` is 1, (1 + m, count, n) with the gradient after the value.
        """
        out = np.empty((1 + order * len(inputs), count, len(self.y)))
        for node in range(count):
            node_inputs = [np.asarray(x)[node] if np.ndim(x) == 2 else x for x in inputs]
            rows = self.derivatives(node_inputs)
            out[0, node] = rows.value
            if order:
                out[1:, node] = rows.gradient
        return out

    def routine(self, lengths: Sequence[int]) -> Routine:
        """Return the log-likelihood and its gradient, as a function of all the inputs end to end.

        `lengths` is n for each input that has a value per row, and 1 for a scalar. Chains call the
        routine from several threads at once. This plain one holds Python's lock, so they take
        turns; a subclass should give a kernel.
        """
        boundaries = np.cumsum(lengths)[:-1]

        def total(joined_inputs: np.ndarray, joined_gradient: np.ndarray) -> float:
            pieces = np.split(joined_inputs, boundaries)
            inputs = [x if len(x) == len(self.y) else float(x[0]) for x in pieces]
            rows = self.derivatives(inputs)
            targets = np.split(joined_gradient, boundaries)
            with np.errstate(all="ignore"):
                for target, by_row in zip(targets, rows.gradient, strict=True):
                    target[:] = by_row if len(target) > 1 else by_row.sum()
                return float(rows.value.sum())

        return Callback(total, sum(lengths))
