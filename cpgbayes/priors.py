"""Priors as plain data: printable, storable, and usable with or without PyMC."""

import ast
import difflib
import math
import re
from collections.abc import Collection, Mapping
from typing import Any

from cpgbayes.errors import InputError, check_choice, listing

# Distribution -> its arguments, named as in PyMC, with their defaults (None: required).
ARGUMENTS: dict[str, dict[str, float | None]] = {
    "Flat": {},
    "Normal": {"mu": 0.0, "sigma": 1.0},
    "StudentT": {"nu": None, "mu": 0.0, "sigma": 1.0},
    "Cauchy": {"alpha": 0.0, "beta": 1.0},
    "HalfNormal": {"sigma": 1.0},
    "HalfStudentT": {"nu": None, "sigma": 1.0},
    "HalfCauchy": {"beta": 1.0},
    "Exponential": {"lam": 1.0},
    "Gamma": {"alpha": None, "beta": None},
    "InverseGamma": {"alpha": None, "beta": None},
    "LogNormal": {"mu": 0.0, "sigma": 1.0},
    "Uniform": {"lower": None, "upper": None},
    "Beta": {"alpha": None, "beta": None},
}
# These allow negative values, whatever their arguments.
_WHOLE_LINE = ("Flat", "Normal", "StudentT", "Cauchy")


def check_law(what: str, name: object, known: Collection[str], advice: str = "") -> None:
    """Refuse an unknown distribution or link, and suggest another only for a slip of spelling.

    The nearest name is often that of a different law, as truncated is to censored.
    """
    if isinstance(name, str) and name in known:
        return
    slips = [other for other in known if _is_slip(str(name), other)]
    if slips and not advice:
        advice = f"Did you mean {slips[0]!r}?"
    choices = f"Choose from {listing(map(repr, known), most=len(known))}."
    raise InputError(f"Unknown {what} {name!r}. {advice or choices}")


def _is_slip(written: str, name: str) -> bool:
    """Say whether two names differ only by case, punctuation, and a letter or two in one place."""
    one, other = (re.sub(r"[\W_]", "", text.casefold()) for text in (written, name))
    if one == other:
        return True
    # A digit or a first letter added names a variant, as in nbinom1 and zpoisson.
    if re.search(r"\d", one) or one[:1] != other[:1] or abs(len(one) - len(other)) > 1:
        return False
    blocks = difflib.SequenceMatcher(None, one, other).get_matching_blocks()
    differing_letters = max(len(one), len(other)) - sum(block.size for block in blocks)
    allowed = 2 if len(other) > 6 else 1
    return differing_letters <= allowed


class Prior:
    """The prior of one parameter.

    Parameters
    ----------
    name : str
        ``Normal``, ``StudentT``, ``Cauchy``, ``HalfNormal``, ``HalfStudentT``, ``HalfCauchy``,
        ``Exponential``, ``Gamma``, ``InverseGamma``, ``LogNormal``, ``Uniform``, ``Beta`` or
        ``Flat``. It is cut to the parameter's range, except that ``Beta`` is stretched over
        a bounded range such as that of ``p``.
    centered : bool, default False
        Apply the prior to the parameter as seen from the middle of the data: an intercept at the
        average covariates, and ``phi`` at the mean response. Such a prior does not depend on
        units or origins, which is why the defaults use it.
    joint : bool, default False
        For a ``Normal`` prior on a term's coefficients. `sigma` is then the standard deviation of
        the effect of each level of a factor, the reference level included, or of a change of one
        standard deviation in a covariate. Such a prior does not depend on the reference level or
        on a covariate's units and origin. `mu` is still the coefficient's mean.
    **args : float
        The distribution's arguments, named as in PyMC.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> prior = cpg.Prior("HalfNormal", sigma=50)
    >>> hauls = cpg.datasets.longline(hauls=300)
    >>> model = cpg.glmm("catch_kg ~ C(year) + offset(log(hooks))", hauls, priors={"phi": prior})
    >>> model.priors["phi"]
    HalfNormal(sigma=50)
    """

    def __init__(
        self, name: str, *, centered: bool = False, joint: bool = False, **args: float
    ) -> None:
        check_law("prior distribution", name, ARGUMENTS)
        for key in args:
            check_choice(f"argument of the {name} prior", key, ARGUMENTS[name])
        self.name = name
        self.centered = bool(centered)
        self.joint = bool(joint)
        self.args = {
            key: _checked_argument(name, key, args.get(key, default))
            for key, default in ARGUMENTS[name].items()
        }
        if name == "Uniform" and self.args["lower"] >= self.args["upper"]:
            raise InputError(f"In the prior {self}, lower must be less than upper.")
        if joint and (name != "Normal" or centered):
            raise InputError(f"A joint prior must be Normal and not centered, unlike {self}.")

    def support(self, lower: float, upper: float) -> tuple[float, float]:
        """Return the values that this prior allows a parameter with the given range."""
        if self.name == "Uniform":
            return max(lower, self.args["lower"]), min(upper, self.args["upper"])
        if self.name == "Beta":
            return (lower, upper) if math.isfinite(upper - lower) else (0.0, 1.0)
        if self.name in _WHOLE_LINE:
            return lower, upper
        return max(lower, 0.0), upper

    def to_text(self, digits: int = 17) -> str:
        """Write the prior as model files do; the default keeps every digit."""
        parts = [f"{key}={value:.{digits}g}" for key, value in self.args.items()]
        if self.centered:
            parts.append("centered=True")
        if self.joint:
            parts.append("joint=True")
        return f"{self.name}({', '.join(parts)})"

    def __repr__(self) -> str:
        return self.to_text(digits=4)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self.to_text() == other.to_text()

    def __hash__(self) -> int:
        return hash(self.to_text())


def _checked_argument(name: str, key: str, value: float | None) -> float:
    """Return one argument of a prior as a float; all but locations must be positive."""
    if value is None:
        raise InputError(f"The {name} prior needs the argument {key!r}.")
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise InputError(f"In the {name} prior, {key} must be a number, not {value!r}.") from None
    is_location = key in ("mu", "lower", "upper") or (name, key) == ("Cauchy", "alpha")
    if not math.isfinite(number) or (number <= 0 and not is_location):
        need = "finite" if is_location else "finite and positive"
        raise InputError(f"In the {name} prior, {key} must be {need}, not {value!r}.")
    return number + 0.0  # no minus zero


def as_prior(value: Any) -> Prior:
    """Accept a `Prior`, a Bambi prior, or text such as ``"Normal(0, 2)"``."""
    if isinstance(value, Prior):
        return value
    if isinstance(value, str):
        return _parse(value)
    if isinstance(getattr(value, "args", None), Mapping):
        return Prior(value.name, **value.args)
    raise InputError(
        f"{value!r} is not a prior. Write cpg.Prior('Normal', mu=0, sigma=1) or 'Normal(0, 1)'; "
        "to hold a parameter at one value, use `fixed`."
    )


def _parse(text: str) -> Prior:
    """Read text such as ``Normal(0, sigma=2)``. It is parsed as Python, but never run."""
    try:
        call = ast.parse(text.strip(), mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise ValueError(text)
        values = [ast.literal_eval(node) for node in call.args]
        named = {str(item.arg): ast.literal_eval(item.value) for item in call.keywords}
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise InputError(
            f"Cannot read the prior {text!r}. Write it like Normal(mu=0, sigma=1)."
        ) from None
    name = call.func.id
    check_law("prior distribution", name, ARGUMENTS)
    keys = list(ARGUMENTS[name])
    given_twice = set(keys[: len(values)]) & set(named)
    if len(values) > len(keys) or given_twice or "name" in named:
        raise InputError(f"The prior {text!r} has too many arguments; {name} takes {keys}.")
    return Prior(name, **dict(zip(keys, values, strict=False)), **named)
