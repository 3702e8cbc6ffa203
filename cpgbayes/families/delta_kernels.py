"""Kernels that join the chance of a catch to the log-density of its size.

They pass three kinds of tuple:

- a *chance* is the log-probability of a row's outcome, zero or catch, with its first and second
  derivatives in the presence input;
- a *shift* is what the presence adds to the location of a catch, with the same two derivatives;
- a *part* is what the row kernel of the positive family returns.
"""

import math

from cpgbayes.jit import kernel
from cpgbayes.stats._counts import Floats, truncated_rate

# What a zero gets in place of a part with two inputs.
NO_PART = (0.0,) * 7
NO_SHIFT = (0.0, 0.0, 0.0)


@kernel
def logit_chance(y: float, logit: float) -> Floats:
    """Return the chance of the row's outcome under the logit link."""
    sign = 1.0 if y > 0.0 else -1.0
    # The odds of the less likely outcome are at most 1, and so cannot overflow.
    odds = math.exp(-abs(logit))
    likelier = 1.0 / (1.0 + odds)
    other_outcome = likelier * odds if sign * logit > 0.0 else likelier
    value = min(sign * logit, 0.0) - math.log1p(odds)
    return value, sign * other_outcome, -odds * likelier * likelier


@kernel
def poisson_chance(y: float, log_groups: float) -> tuple[Floats, Floats]:
    """Return the chance and the shift under the Poisson link.

    The shift is the log of the expected number of groups, given that there is at least one.
    """
    groups = math.exp(log_groups)
    if y == 0.0:
        return (-groups, -groups, -groups), NO_SHIFT
    extra_groups, just_one, several = truncated_rate(groups)
    log_groups_per_catch = math.log1p(extra_groups)
    chance = (log_groups - log_groups_per_catch, just_one, -just_one * extra_groups)
    shift = (log_groups_per_catch, several, just_one * extra_groups)
    return chance, shift


@kernel
def join(chance: Floats, part: Floats, shift: Floats, variance: float) -> Floats:
    """Return a delta model's row, by the chain rule, from a part with two inputs.

    The part was evaluated at the location ``first input + shift - variance / 2``. `variance` is
    exp(2 * dispersion input) for a lognormal under the Poisson link, and otherwise zero. In the
    names, loc is the location, pres the presence and disp the dispersion.
    """
    log_chance, chance_first, chance_second = chance
    _, shift_first, shift_second = shift
    log_density, d_loc, d_disp, d_loc_loc, part_loc_disp, _, d_disp_disp = part

    # The dispersion moves the location at the rate -variance.
    d_disp -= d_loc * variance
    d_loc_disp = part_loc_disp - d_loc_loc * variance
    d_disp_disp -= variance * (part_loc_disp + d_loc_disp + 2.0 * d_loc)

    # The presence moves it through the shift.
    d_pres = chance_first + d_loc * shift_first
    d_loc_pres = d_loc_loc * shift_first
    d_pres_pres = chance_second + d_loc_pres * shift_first + d_loc * shift_second
    d_pres_disp = d_loc_disp * shift_first
    return (
        log_chance + log_density,
        d_loc, d_pres, d_disp,
        d_loc_loc, d_loc_pres, d_loc_disp,
        d_loc_pres, d_pres_pres, d_pres_disp,
        d_loc_disp, d_pres_disp, d_disp_disp,
    )  # fmt: skip
