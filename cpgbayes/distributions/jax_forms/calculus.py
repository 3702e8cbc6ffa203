"""Derivatives, sums and searches over rows whose loops have no fixed length.

JAX can differentiate such a loop only forwards. Rows are independent, so one forward pass per input
gives every row's slope, and `differentiable` hands those to the reverse mode.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

Function = Callable[..., Any]

_LOG_NEGLIGIBLE = -40.0
_MOST_STEPS = 30_000
# The log of a sum this far from 1 is that of any one large term, to rounding.
_ONE_TERM_FROM = 1e14


def _with_slopes(function: Function) -> Function:
    """Stack a function of ``(y, *inputs)`` on its slope in each input."""

    def stacked(y: Any, *inputs: Any) -> Any:
        def along(unit: Any) -> Any:
            tangents = tuple(jnp.full_like(x, step) for x, step in zip(inputs, unit, strict=True))
            return jax.jvp(lambda *moved: function(y, *moved), inputs, tangents)

        value, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(inputs)))
        # A row that a switch will discard must not spoil the gradient of the rest.
        return jnp.concatenate([value[None], jnp.where(jnp.isfinite(value), slopes, 0.0)])

    return stacked


def differentiable(function: Function) -> Function:
    """Give a function of ``(y, *inputs)`` derivatives of any order; it is constant in `y`."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        value, *slopes = differentiable(_with_slopes(function))(*primals)
        return value, sum(x * step for x, step in zip(slopes, tangents[1:], strict=True))

    return wrapped


def density_form(log_density: Function) -> Function:
    """Return what a `DensityOp` calls: the value, then the gradient and Hessian up to an order."""

    def rows(y: Any, *arguments: Any) -> list[Any]:
        *inputs, order = arguments
        first = _with_slopes(log_density)
        # The value stands apart, so that JAX can drop the slopes where it takes its own.
        parts = [differentiable(log_density)(y, *inputs)]
        if order > 0:
            parts += list(differentiable(first)(y, *inputs)[1:])
        if order > 1:
            second = differentiable(_with_slopes(first))(y, *inputs)
            parts += list(second[1:, 1:].reshape(len(inputs) ** 2, len(y)))
        return parts

    return rows


def pullback_form(log_tails: Function) -> Function:
    """Return the slopes of two log tails, weighted by the last two arguments and added."""

    def rows(y: Any, *arguments: Any) -> Any:
        weights = jnp.stack(arguments[-2:])
        slopes = differentiable(_with_slopes(log_tails))(y, *arguments[:-2])[1:]
        return jnp.where(weights == 0, 0.0, weights * slopes).sum(axis=1)

    return rows


def log_sum(log_term: Function, peak: Any, stride: Any, first: Any, last: Any = jnp.inf) -> Any:
    """Return the log of a sum over whole numbers, taken outwards from `peak` at a `stride`.

    ``log_term(distance)`` gives the term at ``peak + distance``. It must have one mode.
    """
    peak, stride = lax.stop_gradient((peak, stride))
    signs = jnp.array([[1.0], [-1.0]])

    def step(carried: tuple) -> tuple:
        count, top, total, before, going = carried
        distance = signs * stride * (count + (signs < 0))
        going &= (peak + distance >= first) & (peak + distance <= last)
        logs = jnp.where(going, log_term(jnp.where(going, distance, 0.0)), -jnp.inf)
        higher = lax.stop_gradient(jnp.maximum(top, logs.max(axis=0)))
        terms = jnp.where(logs == -jnp.inf, 0.0, jnp.exp(logs - higher))
        total = total * jnp.exp(top - higher) + terms.sum(axis=0)
        going &= (logs > before) | (logs - higher > _LOG_NEGLIGIBLE)
        going &= abs(logs) < _ONE_TERM_FROM
        return count + 1, higher, total, lax.stop_gradient(logs), going

    lowest = jnp.full((2, len(peak)), jnp.finfo(peak.dtype).min)
    start = 0.0, lowest[0], jnp.zeros_like(peak), lowest, jnp.ones(lowest.shape, bool)
    _, top, total, _, _ = lax.while_loop(lambda x: x[4].any() & (x[0] < _MOST_STEPS), step, start)
    return top + jnp.log(total * stride)


def bisect(is_past: Function, before: Any, past: Any, steps: int) -> Any:
    """Return the point between two ends, in either order, at which `is_past` becomes true."""

    def halve(_: Any, ends: tuple) -> tuple:
        middle = (ends[0] + ends[1]) / 2
        reached = is_past(middle)
        return jnp.where(reached, ends[0], middle), jnp.where(reached, middle, ends[1])

    return lax.fori_loop(0, steps, halve, (before, past))[1]


def least_count(is_enough: Function, first: Any) -> Any:
    """Return the least whole number from `first` on that `is_enough`, by doubling and halving."""

    def searching(carried: tuple) -> Any:
        return (carried[0] < carried[1]) & (carried[1] < carried[2])

    def step(carried: tuple) -> tuple:
        short, count, enough = carried
        going = searching(carried)
        reached = is_enough(jnp.where(going, count, 1.0))
        short = jnp.where(going & ~reached, count, short)
        enough = jnp.where(going & reached, count, enough)
        middle = jnp.floor(short / 2 + enough / 2)
        return short, jnp.where(enough == jnp.inf, 2 * count + 1, middle), enough

    start = first - 1, first, jnp.full_like(first, jnp.inf)
    return lax.while_loop(lambda carried: searching(carried).any(), step, start)[2]
