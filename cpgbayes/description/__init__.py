"""The one description of a model, which fitting, prediction and simulation all read."""

from cpgbayes.description.parameters import Parameter
from cpgbayes.description.structure import Predictor, Rows, Structure
from cpgbayes.terms.grouped import GaussianLaw, Law, RandomTerm

__all__ = ["GaussianLaw", "Law", "Parameter", "Predictor", "RandomTerm", "Rows", "Structure"]
