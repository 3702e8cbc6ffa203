"""The kinds of random term, one to a file; `base` says what each provides."""

from cpgbayes.terms.base import Hyperparameter, Lesson, Term, Unseen

__all__ = ["Hyperparameter", "Lesson", "Term", "Unseen"]
