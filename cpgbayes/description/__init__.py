"""The one description of a model, which fitting, prediction and simulation all read."""

from cpgbayes.description.structure import Predictor, Rows, Structure
from cpgbayes.parameters import Parameter

__all__ = ["Parameter", "Predictor", "Rows", "Structure"]
