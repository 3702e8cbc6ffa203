"""The terms that a formula writes as calls, by the names that users write."""

from collections.abc import Callable, Sequence

from cpgbayes.errors import InputError
from cpgbayes.formulas import Formula
from cpgbayes.formulas.syntax import Node
from cpgbayes.terms.base import Lesson, Term
from cpgbayes.terms.field import fields
from cpgbayes.terms.smooth import smooths
from cpgbayes.terms.time_series import time_series

# Each takes all of one formula's calls of its kind, since they may share something.
KINDS: dict[str, Callable[[Sequence[Node], Lesson], list[Term]]] = {
    "s": smooths,
    "te": smooths,
    "ar1": time_series,
    "rw": time_series,
    "field": fields,
}


def learn_terms(formula: Formula, lesson: Lesson) -> list[Term]:
    """Return the terms that a formula's calls stand for, in its order."""
    terms = []
    for learn in dict.fromkeys(KINDS[node.value] for node in formula.calls):
        terms += learn([node for node in formula.calls if KINDS[node.value] is learn], lesson)
    labels = [term.label for term in terms]
    if twice := [term.text for term in terms if labels.count(term.label) > 1]:
        raise InputError(f"{twice[0]} and {twice[-1]} describe the same term. Keep one.")
    texts = [node.text for node in formula.calls]
    return sorted(terms, key=lambda term: texts.index(term.text))
