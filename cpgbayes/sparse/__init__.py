"""Sparse symmetric matrices: orderings, Cholesky factors, solves and the selected inverse."""

from cpgbayes.sparse.analysis import SymbolicAnalysis
from cpgbayes.sparse.cholesky import Cholesky, inverse_root
from cpgbayes.sparse.covariance import Covariance

__all__ = ["Cholesky", "Covariance", "SymbolicAnalysis", "inverse_root"]
