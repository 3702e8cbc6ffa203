"""Sparse symmetric matrices: orderings, Cholesky factors, solves and the selected inverse."""

from cpgbayes.sparse.analysis import Analysis
from cpgbayes.sparse.cholesky import Cholesky, inverse_root
from cpgbayes.sparse.covariance import Covariance

__all__ = ["Analysis", "Cholesky", "Covariance", "inverse_root"]
