"""Priors as plain data: printable, storable, and usable with or without PyMC."""

import ast
import difflib
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cpgbayes.errors import InputError, check_choice, listing
from cpgbayes.foreign_priors import read_foreign

# A float; in the prior of a whole term, it may be a tuple with a float for each coefficient.
type Argument = Any

# Distribution -> its arguments, named as in PyMC, with their defaults (None: required).
ARGUMENTS: dict[str, dict[str, float | None]] = {
    "Flat": {},
    "Normal": {"mu": 0.0, "sigma": 1.0},
    "TruncatedNormal": {"mu": 0.0, "sigma": 1.0, "lower": -math.inf, "upper": math.inf},
    "StudentT": {"nu": None, "mu": 0.0, "sigma": 1.0},
    "Cauchy": {"alpha": 0.0, "beta": 1.0},
    "Laplace": {"mu": 0.0, "b": 1.0},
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
_WHOLE_LINE = ("Flat", "Normal", "StudentT", "Cauchy", "Laplace")

type _Conversion = Callable[..., dict[str, np.ndarray]]
_BY_TAU: dict[tuple[str, ...], _Conversion] = {("tau",): lambda tau: {"sigma": tau**-0.5}}
_BY_LAM: dict[tuple[str, ...], _Conversion] = {("lam",): lambda lam: {"sigma": lam**-0.5}}


def _beta_by_size(mu: np.ndarray, nu: np.ndarray) -> dict[str, np.ndarray]:
    return {"alpha": mu * nu, "beta": (1 - mu) * nu}


# Distribution -> the other arguments that PyMC takes for it -> how they give the usual ones.
_OTHER_FORMS: dict[str, dict[tuple[str, ...], _Conversion]] = {
    "Normal": _BY_TAU,
    "TruncatedNormal": _BY_TAU,
    "HalfNormal": _BY_TAU,
    "LogNormal": _BY_TAU,
    "StudentT": _BY_LAM,
    "HalfStudentT": _BY_LAM,
    "Exponential": {("scale",): lambda scale: {"lam": 1 / scale}},
    "Gamma": {
        ("mu", "sigma"): lambda mu, sigma: {"alpha": (mu / sigma) ** 2, "beta": mu / sigma**2},
    },
    "InverseGamma": {
        ("mu", "sigma"): lambda mu, sigma: {
            "alpha": 2 + (mu / sigma) ** 2,
            "beta": mu * (1 + (mu / sigma) ** 2),
        },
    },
    "Beta": {
        ("mu", "sigma"): lambda mu, sigma: _beta_by_size(mu, mu * (1 - mu) / sigma**2 - 1),
        ("mu", "nu"): _beta_by_size,
    },
}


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
    """The prior of one parameter, or of each coefficient of a term.

    ``priors=`` also takes its text, and the same distribution from PyMC, PreliZ or Bambi.

    Parameters
    ----------
    name : str
        ``Normal``, ``TruncatedNormal``, ``StudentT``, ``Cauchy``, ``Laplace``, ``HalfNormal``,
        ``HalfStudentT``, ``HalfCauchy``, ``Exponential``, ``Gamma``, ``InverseGamma``,
        ``LogNormal``, ``Uniform``, ``Beta`` or ``Flat``. It is cut to the parameter's range,
        except that ``Beta`` is stretched over a bounded range such as that of ``p``.
    centered : bool, default False
        Apply the prior to the parameter as seen from the middle of the data: an intercept at the
        average covariates, and ``phi`` at the mean response. Such a prior does not depend on
        units or origins, which is why the defaults use it.
    joint : bool, default False
        For a ``Normal`` prior on a term's coefficients. `sigma` is then the standard deviation of
        the effect of each level of a factor, the reference level included, or of a change of one
        standard deviation in a covariate. Such a prior does not depend on the reference level or
        on a covariate's units and origin. `mu` is still the coefficient's mean.
    margins : dict, optional
        For a joint prior on an interaction: a `sigma` for terms that it contains and the formula
        lacks, whose effects are then added to those of its cells. The default priors use this to
        make ``a:b`` the same as ``a*b``.
    **args : float or list of float
        The distribution's arguments, in any of the forms that PyMC takes. For a term, a list
        holds a value for each coefficient, in the order of ``model.priors``.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> prior = cpg.Prior("HalfNormal", sigma=50)
    >>> hauls = cpg.datasets.longline(hauls=300)
    >>> model = cpg.glmm("catch_kg ~ C(year) + offset(log(hooks))", hauls, priors={"phi": prior})
    >>> model.priors["phi"]
    HalfNormal(sigma=50)
    >>> cpg.Prior("Gamma", mu=2, sigma=1)
    Gamma(alpha=4, beta=2)
    >>> cpg.Prior("Normal", mu=[0, -0.5, -1], sigma=0.3)
    Normal(mu=[0, -0.5, -1], sigma=0.3)
    """

    def __init__(
        self,
        name: str,
        *,
        centered: bool = False,
        joint: bool = False,
        margins: Mapping[str, float] | None = None,
        **args: ArrayLike | None,
    ) -> None:
        check_law("prior distribution", name, ARGUMENTS)
        args = _in_usual_form(name, args)
        for key in args:
            check_choice(f"argument of the {name} prior", key, ARGUMENTS[name])
        self.name = name
        self.centered = bool(centered)
        self.joint = bool(joint)
        self.margins = _checked_margins(margins, self.joint)
        self.args: dict[str, Argument] = {}
        for key, default in ARGUMENTS[name].items():
            self.args[key] = _checked_argument(name, key, args.get(key, default))
        _common_length(name, self.args)
        if "lower" in self.args and np.any(np.less_equal(self.args["upper"], self.args["lower"])):
            raise InputError(f"In the prior {self}, lower must be less than upper.")
        if joint and (name != "Normal" or centered):
            raise InputError(f"A joint prior must be Normal and not centered, unlike {self}.")

    def support(self, lower: float, upper: float) -> tuple[float, float]:
        """Return the values that this prior allows a parameter with the given range."""
        if self.name in ("Uniform", "TruncatedNormal"):
            return max(lower, self.args["lower"]), min(upper, self.args["upper"])
        if self.name == "Beta":
            return (lower, upper) if math.isfinite(upper - lower) else (0.0, 1.0)
        if self.name in _WHOLE_LINE:
            return lower, upper
        return max(lower, 0.0), upper

    def to_text(self, digits: int = 17) -> str:
        """Write the prior as model files do; the default keeps every digit."""
        parts = []
        for key, value in self.args.items():
            if isinstance(value, tuple):
                parts.append(f"{key}=[{', '.join(_number_text(x, digits) for x in value)}]")
            elif math.isfinite(value):
                parts.append(f"{key}={_number_text(value, digits)}")
        if self.centered:
            parts.append("centered=True")
        if self.joint:
            parts.append("joint=True")
        if self.margins:
            pairs = (f"{term!r}: {_number_text(x, digits)}" for term, x in self.margins.items())
            parts.append(f"margins={{{', '.join(pairs)}}}")
        return f"{self.name}({', '.join(parts)})"

    def __repr__(self) -> str:
        return self.to_text(digits=4)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self.to_text() == other.to_text()

    def __hash__(self) -> int:
        return hash(self.to_text())


def _number_text(value: float, digits: int) -> str:
    """Write a number; an infinite one is a missing bound, as None is in PyMC."""
    return f"{value:.{digits}g}" if math.isfinite(value) else "None"


def _in_usual_form(name: str, args: Mapping[str, Argument]) -> dict[str, Argument]:
    """Return the arguments, with any such as a precision or a mean turned into the usual ones."""
    args = dict(args)
    for keys, convert in _OTHER_FORMS.get(name, {}).items():
        if not all(key in args for key in keys):
            continue
        given = {key: _checked_argument(name, key, args.pop(key)) for key in keys}
        _common_length(name, given)
        usual = convert(**{key: np.array(value) for key, value in given.items()})
        if usual.keys() & args.keys():
            raise InputError(
                f"Give the {name} prior {listing(usual)} or {listing(keys)}, not both."
            )
        if not all(np.all(value > 0) for value in usual.values()):
            values = listing(f"{key}={value}" for key, value in given.items())
            raise InputError(f"No {name} distribution has {values}.")
        return args | usual
    return args


def _checked_argument(name: str, key: str, value: Argument) -> Argument:
    """Return one argument of a prior as a float, or as a tuple of them."""
    if hasattr(value, "keys"):
        raise InputError(
            f"In the {name} prior, {key} has labels, which would be ignored. Give a list in the "
            "order of `model.priors`, or give each coefficient a prior by its name."
        )
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple) and value:
        return tuple(_checked_number(name, key, x) for x in value)
    return _checked_number(name, key, value)


def _checked_number(name: str, key: str, value: Argument) -> float:
    """Return a float. All but locations must be positive, and only an optional bound infinite."""
    default = ARGUMENTS[name].get(key)
    if default is not None and math.isinf(default) and (value is None or value == default):
        return default
    if value is None:
        raise InputError(f"The {name} prior needs the argument {key!r}.")
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"In the {name} prior, {key} must be a number, not {value!r}.") from None
    is_location = key in ("mu", "lower", "upper") or (name, key) == ("Cauchy", "alpha")
    if not math.isfinite(number) or (number <= 0 and not is_location):
        need = "finite" if is_location else "finite and positive"
        raise InputError(f"In the {name} prior, {key} must be {need}, not {value!r}.")
    return number + 0.0  # no minus zero


def _checked_margins(margins: Mapping[str, float] | None, joint: bool) -> dict[str, float]:
    if margins is None:
        return {}
    if not isinstance(margins, Mapping) or (margins and not joint):
        raise InputError("`margins` is a dict of sigmas by term, and needs joint=True.")
    return {str(term): _checked_number("Normal", "sigma", x) for term, x in margins.items()}


def _common_length(name: str, args: Mapping[str, Argument]) -> int | None:
    """Return the length of those arguments that are lists; None if none is."""
    lengths = {len(value) for value in args.values() if isinstance(value, tuple)}
    if len(lengths) > 1:
        raise InputError(f"The lists in the {name} prior have {listing(sorted(lengths))} values.")
    return lengths.pop() if lengths else None


def has_lists(prior: Prior) -> bool:
    """Say whether a prior differs from one coefficient to the next."""
    return _common_length(prior.name, prior.args) is not None


def for_each(prior: Prior, term: str, names: Sequence[str]) -> dict[str, Prior]:
    """Share a prior that `has_lists` among the named coefficients of a term."""
    length = _common_length(prior.name, prior.args)
    if length != len(names):
        raise InputError(
            f"The prior of {term!r} has values for {length} parameters, but needs them for "
            f"{len(names)}: {listing(names, most=12)}."
        )
    priors = {}
    for position, name in enumerate(names):
        args = {key: x[position] if isinstance(x, tuple) else x for key, x in prior.args.items()}
        priors[name] = Prior(
            prior.name, centered=prior.centered, joint=prior.joint, margins=prior.margins, **args
        )
    return priors


def as_prior(value: Any) -> Prior:
    """Accept a `Prior`, text such as ``"Normal(0, 2)"``, or a prior of PyMC, PreliZ or Bambi."""
    if isinstance(value, Prior):
        return value
    if isinstance(value, str):
        return _parse(value)
    foreign = read_foreign(value)
    if foreign is not None:
        if foreign.arguments is None:
            raise InputError(
                f"{foreign.name} cannot be kept as a prior. Use one of these, with numbers for "
                f"its arguments: {listing(ARGUMENTS, most=len(ARGUMENTS))}. Each is cut to the "
                "parameter's range, and a Beta is stretched over it. For any other prior, see "
                "`Model.to_pymc`."
            )
        arguments: dict[str, Argument] = foreign.arguments
        return Prior(foreign.name, **arguments)
    if isinstance(getattr(value, "args", None), Mapping):
        return Prior(value.name, **value.args)
    raise InputError(
        f"{value!r} is not a prior. Write cpg.Prior('Normal', mu=0, sigma=1), 'Normal(0, 1)' or "
        "pm.Normal.dist(0, 1); to hold a parameter at one value, use `fixed`."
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
        advice = "Write it like Normal(mu=0, sigma=1)."
        if re.search(r"[+*]\s*Beta\(", text):
            advice = "Write the Beta alone: it is stretched over the parameter's range."
        raise InputError(f"Cannot read the prior {text!r}. {advice}") from None
    name = call.func.id
    check_law("prior distribution", name, ARGUMENTS)
    keys = list(ARGUMENTS[name])
    given_twice = set(keys[: len(values)]) & set(named)
    if len(values) > len(keys) or given_twice or "name" in named:
        raise InputError(f"The prior {text!r} has too many arguments; {name} takes {keys}.")
    return Prior(name, **dict(zip(keys, values, strict=False)), **named)
