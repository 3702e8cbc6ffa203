"""The kinds of random term, one to a file; `base` says what each provides."""

from cpgbayes.terms.base import Display, SpatialTerm, Term, Unseen, whole_terms
from cpgbayes.terms.context import BuildContext

__all__ = ["BuildContext", "Display", "SpatialTerm", "Term", "Unseen", "whole_terms"]
