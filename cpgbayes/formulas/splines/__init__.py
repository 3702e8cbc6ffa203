"""Penalised spline bases that give the same fits as mgcv's `s` and `te`.

`settings` checks the arguments. `cubic` and `thin_plate` make functions whose penalties are
diagonal, and `learning` centres and scales them on the training rows, which gives a `Basis`.

References
----------
Wood, S. N. (2003). Thin plate regression splines. JRSS B 65, 95-114.

Wood, S. N. (2006). Low-rank scale-invariant tensor product smooths for generalized additive mixed
models. Biometrics 62, 1025-1036.

Wood, S. N. (2017). Generalized Additive Models: An Introduction with R, second edition.
"""

from cpgbayes.formulas.splines.basis import Basis
from cpgbayes.formulas.splines.learning import learn_basis

__all__ = ["Basis", "learn_basis"]
