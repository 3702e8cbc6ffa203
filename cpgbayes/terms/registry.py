"""The terms that a formula writes as calls, by the names that users write."""

from collections.abc import Callable, Sequence

from cpgbayes.errors import InputError
from cpgbayes.formulas import Formula
from cpgbayes.formulas.syntax import Node
from cpgbayes.terms.base import Term
from cpgbayes.terms.context import BuildContext
from cpgbayes.terms.field import fields
from cpgbayes.terms.smooth import smooths
from cpgbayes.terms.time_series import time_series

# A builder takes all of one formula's calls of its kind, since they may share something.
Builder = Callable[[Sequence[Node], BuildContext], list[Term]]

KINDS: dict[str, Builder] = {
    "s": smooths,
    "te": smooths,
    "ar1": time_series,
    "rw": time_series,
    "field": fields,
}


def learn_terms(formula: Formula, context: BuildContext) -> list[Term]:
    """Return the terms that a formula's calls stand for, in its order."""
    calls_by_builder: dict[Builder, list[Node]] = {}
    for call in formula.calls:
        calls_by_builder.setdefault(KINDS[call.value], []).append(call)
    terms = []
    for build, calls in calls_by_builder.items():
        terms += build(calls, context)

    label_of_text = {term.text: term.whole_label for term in terms}
    labels = list(label_of_text.values())
    repeated = [text for text, label in label_of_text.items() if labels.count(label) > 1]
    if repeated:
        raise InputError(f"{repeated[0]} and {repeated[-1]} describe the same term. Keep one.")
    texts = [node.text for node in formula.calls]
    return sorted(terms, key=lambda term: texts.index(term.text))
