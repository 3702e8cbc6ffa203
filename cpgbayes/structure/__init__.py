"""The one description of a model, which fitting, prediction and simulation all read."""

from cpgbayes.structure.parameters import Parameter
from cpgbayes.structure.structure import Predictor, Rows, Structure
from cpgbayes.structure.terms import GaussianLaw, Law, RandomTerm

__all__ = ["GaussianLaw", "Law", "Parameter", "Predictor", "RandomTerm", "Rows", "Structure"]
