"""Derivatives, sums and searches over rows whose loops have no fixed length.

JAX can differentiate such a loop only forwards. Rows are independent, so one forward pass per input
gives every row's derivative, and `differentiable` hands those to the reverse mode.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

# Of arrays with one element for each row, along their last axis.
type Function = Callable[..., Array]

_LOG_NEGLIGIBLE = -40.0
_MOST_STEPS = 30_000
# The log of a sum this far from 1 is that of any one large term, to rounding.
_ONE_TERM_FROM = 1e14


def _with_gradient(function: Function) -> Function:
    """Stack a function of ``(y, *inputs)`` on its derivative in each input."""

    def stacked(y: Array, *inputs: Array) -> Array:
        def along(unit: Array) -> Array:
            tangents = tuple(jnp.full_like(x, step) for x, step in zip(inputs, unit, strict=True))
            return jax.jvp(lambda *moved: function(y, *moved), inputs, tangents)

        value, derivatives = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(inputs)))
        # A row that a switch will discard must not spoil the gradient of the rest.
        return jnp.concatenate([value[None], jnp.where(jnp.isfinite(value), derivatives, 0.0)])

    return stacked


def differentiable(function: Function) -> Function:
    """Give a function of ``(y, *inputs)`` derivatives of any order; it is constant in `y`."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        value, *derivatives = differentiable(_with_gradient(function))(*primals)
        return value, sum(x * step for x, step in zip(derivatives, tangents[1:], strict=True))

    return wrapped


def density_form(log_density: Function) -> Function:
    """Return what a `DensityOp` calls: the value, then the gradient and Hessian up to an order."""

    def rows(y: Array, *arguments: Array) -> list[Array]:
        *inputs, order = arguments
        first = _with_gradient(log_density)
        # The value stands apart, so that JAX can drop the derivatives where it takes its own.
        parts = [differentiable(log_density)(y, *inputs)]
        if order > 0:
            parts += list(differentiable(first)(y, *inputs)[1:])
        if order > 1:
            second = differentiable(_with_gradient(first))(y, *inputs)
            parts += list(second[1:, 1:].reshape(len(inputs) ** 2, len(y)))
        return parts

    return rows


def pullback_form(log_tails: Function) -> Function:
    """Return the derivatives of two log tails, weighted by the last two arguments and added."""

    def rows(y: Array, *arguments: Array) -> Array:
        weights = jnp.stack(arguments[-2:])
        derivatives = differentiable(_with_gradient(log_tails))(y, *arguments[:-2])[1:]
        return jnp.where(weights == 0, 0.0, weights * derivatives).sum(axis=1)

    return rows


class _Walk(NamedTuple):
    """The state of `log_sum`. The last two fields have a row for each direction."""

    steps: float
    log_largest: Array
    total: Array  # in units of the largest term
    log_previous: Array
    going: Array


def log_sum(
    log_term: Function, peak: Array, stride: Array, first: float, last: Array | float = jnp.inf
) -> Array:
    """Return the log of a sum over whole numbers, taken outwards from `peak` at a `stride`.

    ``log_term(distance)`` gives the term at ``peak + distance``. It must have one mode.
    """
    peak, stride = lax.stop_gradient((peak, stride))
    directions = jnp.array([[1.0], [-1.0]])

    def step(walk: _Walk) -> _Walk:
        # The upward walk takes the peak itself.
        distance = directions * stride * (walk.steps + (directions < 0))
        going = walk.going & ((peak + distance >= first) & (peak + distance <= last))
        logs = jnp.where(going, log_term(jnp.where(going, distance, 0.0)), -jnp.inf)
        log_largest = lax.stop_gradient(jnp.maximum(walk.log_largest, logs.max(axis=0)))
        terms = jnp.where(logs == -jnp.inf, 0.0, jnp.exp(logs - log_largest))
        total = walk.total * jnp.exp(walk.log_largest - log_largest) + terms.sum(axis=0)
        going &= (logs > walk.log_previous) | (logs - log_largest > _LOG_NEGLIGIBLE)
        going &= abs(logs) < _ONE_TERM_FROM
        return _Walk(walk.steps + 1, log_largest, total, lax.stop_gradient(logs), going)

    def is_unfinished(walk: _Walk) -> Array:
        return walk.going.any() & (walk.steps < _MOST_STEPS)

    lowest = jnp.full((2, len(peak)), jnp.finfo(peak.dtype).min)
    start = _Walk(0.0, lowest[0], jnp.zeros_like(peak), lowest, jnp.ones(lowest.shape, bool))
    end = lax.while_loop(is_unfinished, step, start)
    return end.log_largest + jnp.log(end.total * stride)


def bisect(is_past: Function, before: Array, past: Array, steps: int) -> Array:
    """Return the point between two ends, in either order, at which `is_past` becomes true."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        before, past = ends
        middle = (before + past) / 2
        reached = is_past(middle)
        return jnp.where(reached, before, middle), jnp.where(reached, middle, past)

    return lax.fori_loop(0, steps, halve, (before, past))[1]


class _Search(NamedTuple):
    """The state of `least_count`: the count to try next, between one too small and one enough."""

    too_few: Array
    trial: Array
    enough: Array

    def is_open(self) -> Array:
        return (self.too_few < self.trial) & (self.trial < self.enough)


def least_count(is_enough: Function, first: Array) -> Array:
    """Return the least whole number from `first` on that `is_enough`, by doubling and halving."""

    def step(search: _Search) -> _Search:
        going = search.is_open()
        reached = is_enough(jnp.where(going, search.trial, 1.0))
        too_few = jnp.where(going & ~reached, search.trial, search.too_few)
        enough = jnp.where(going & reached, search.trial, search.enough)
        middle = jnp.floor(too_few / 2 + enough / 2)
        trial = jnp.where(enough == jnp.inf, 2 * search.trial + 1, middle)
        return _Search(too_few, trial, enough)

    start = _Search(first - 1, first, jnp.full_like(first, jnp.inf))
    return lax.while_loop(lambda search: search.is_open().any(), step, start).enough
