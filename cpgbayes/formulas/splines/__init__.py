"""Penalised spline bases that give the same fits as mgcv's `s` and `te`."""

from cpgbayes.formulas.splines.basis import Basis
from cpgbayes.formulas.splines.learning import learn_basis

__all__ = ["Basis", "learn_basis"]
