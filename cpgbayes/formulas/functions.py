"""The fixed list of functions and operators that a formula may use."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from cpgbayes.errors import InputError, suggestion
from cpgbayes.formulas.algebra import TERM_CALLS
from cpgbayes.formulas.factors import Factor
from cpgbayes.formulas.syntax import Node
from cpgbayes.formulas.transforms import SUMMARIES, TRANSFORMS

OPERATORS: dict[str, Callable] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
    "!": np.logical_not,
}


def _one_argument(function: Callable) -> Callable:
    # A NumPy function would take a second argument as the place to write its result.
    return lambda x: function(x)


_SAME_IN_NUMPY = (
    *("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign", "floor", "trunc"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh"),
)
NUMERIC: dict[str, Callable] = {
    name: _one_argument(getattr(np, name)) for name in _SAME_IN_NUMPY
} | {
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "ceiling": _one_argument(np.ceil),
    "round": lambda x, digits=0: np.round(x, int(digits)),
    "pmin": lambda x, y: np.minimum(x, y),
    "pmax": lambda x, y: np.maximum(x, y),
    "qlogis": lambda x: np.log(x / (1 - x)),
    "plogis": lambda x: 1 / (1 + np.exp(-x)),
    "as.numeric": lambda x: x,
    "as.integer": _one_argument(np.trunc),
}


def _with_reference(x: Factor, /, ref: object = None, levels: object = None) -> Factor:
    """``C(x, ref=, levels=)``: order the levels, and name the reference level."""
    if isinstance(ref, tuple) or not isinstance(levels, tuple | None):
        raise ValueError("give one reference level, and levels as c(...)")
    if levels is not None:
        x = replace(x, order=levels, reference=None)
    if ref is not None:
        x = replace(x, reference=ref, reference_may_be_position=False)
    return x


def _relevel(x: Factor, /, ref: object = None, levels: object = None) -> Factor:
    """R's ``relevel``, in which ``ref=2`` means the second level."""
    factor = _with_reference(x, ref, levels)
    return replace(factor, reference_may_be_position=type(ref) in (int, float))


def _with_levels(x: Factor, /, levels: object = None) -> Factor:
    return _with_reference(x, levels=levels)


FACTORS: dict[str, Callable] = {
    "C": _with_reference,
    "T": _with_reference,
    "relevel": _relevel,
    "factor": _with_levels,
    "as.factor": _with_levels,
}


def _as_is(x: object) -> object:
    return x


def _combine(*values: object) -> tuple[object, ...]:
    return values


def _treatment(reference: object = None) -> object:
    """As Bambi users write ``C(x, Treatment("a"))``, which is ``C(x, "a")``."""
    return reference


# These take values of any type as they are.
GENERAL: dict[str, Callable] = {"I": _as_is, "c": _combine, "Treatment": _treatment}
_KNOWN = (*NUMERIC, *FACTORS, *GENERAL, *TRANSFORMS, *SUMMARIES, "ifelse")

# What to write instead of functions that users of R and Bambi may try.
_SMOOTHS = "The smooths are s(x), s(x, y) and te(x, y)."
_ALONE = "It is added to the right side as a term of its own."
_CONTRASTS = "Factors have treatment contrasts; choose the reference level with C(x, ref=...)."
_ADVICE = (
    dict.fromkeys(("ti", "t2", "gp"), _SMOOTHS)
    | dict.fromkeys(TERM_CALLS, _ALONE)
    | dict.fromkeys(("S", "Sum", "contr.sum", "contr.treatment", "ordered"), _CONTRASTS)
    | dict.fromkeys(
        ("cs", "toep", "us", "diag", "rr"),
        "Random terms are written (1|g), (x|g), (x||g), ar1(year), rw(year) or field(X, Y).",
    )
    | {
        "offset": "An offset is added to the right side as a term of its own.",
        "cbind": "A model has one response, and each covariate is a term of its own. For R's "
        "cbind(successes, failures), put the successes left of the ~, and pass family='binomial' "
        "with trials= a column that holds their sum.",
        "interaction": "Write a:b.",
        "cut": "Make the classes a column of the table, for example with pandas.cut.",
        "weighted": "Name a column of weights with frequency= or precision=.",
    }
)


def builtin_name(node: Node) -> str:
    """Return the function that a call names; ``np.log`` is ``log``, as Bambi users write it."""
    return node.value.removeprefix("np.")


def check_call(node: Node, user_functions: Iterable[str]) -> None:
    """Raise an `InputError` unless a call is to a listed function, with constant settings."""
    name = builtin_name(node)
    if name not in _KNOWN:
        nearest = suggestion(name, [*_KNOWN, *user_functions])
        advice = _ADVICE.get(name) or (
            f"{nearest} Otherwise compute it as a column of the table. "
            "A column name with brackets goes in backticks."
        )
        raise InputError(f"A formula cannot call {node.value}() in {node.text}. {advice}")
    if name in FACTORS or name in TRANSFORMS or name in SUMMARIES:
        if not node.args or node.keywords[0] not in (None, "x"):
            raise InputError(f"{node.text} needs a column first, as in {name}(x).")
        # A summary such as mean(x) is a constant, so it can be a transform's setting.
        if name not in TRANSFORMS and any(arg.columns for arg in node.args[1:]):
            advice = f" Put a level that is text in quotes. {_CONTRASTS}" if name in FACTORS else ""
            raise InputError(f"{node.text} can take only one column.{advice}")
