"""How to refit a model on other rows or meshes, in the way that a given fit was made."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from cpgbayes.analysis.fitted import Fitted, as_fitted
from cpgbayes.analysis.specification import ModelLike, as_specification
from cpgbayes.inference.methods import check_options
from cpgbayes.inference.result import Result


class Refitting(NamedTuple):
    """A method and its options.

    Attributes
    ----------
    method : str
    accepted : list of str
        The names of all the options that the method takes.
    fitting : dict
        Those given by the user or, failing that, recorded by the fit.
    others : dict
        The user's remaining options.
    known : Result or None
        The fit's own result, if refitting the unchanged model would only repeat it.
    """

    method: str
    accepted: list[str]
    fitting: dict[str, Any]
    others: dict[str, Any]
    known: Result | None


def plan_refits(source: ModelLike, method: str | None, options: Mapping[str, Any]) -> Refitting:
    """Choose the method, by default a fit's own or else ``"mle"``, and sort out its options."""
    fit = as_fitted(source) if isinstance(source, Fitted) else None
    method = method or (fit.method if fit else "mle")
    structure = as_specification(source).structure
    accepted = check_options(structure, method, {})
    given = {name: options[name] for name in accepted if name in options}
    others = {name: value for name, value in options.items() if name not in given}
    if fit is None or fit.method != method:
        return Refitting(method, accepted, given, others, None)
    recorded = {name: fit.result.info[name] for name in accepted if name in fit.result.info}
    known = None if given else fit.result
    return Refitting(method, accepted, {**recorded, **given}, others, known)
