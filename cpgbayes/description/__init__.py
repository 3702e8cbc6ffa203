"""The one description of a model, which fitting, prediction and simulation all read."""

from cpgbayes.description.parameters import Parameter
from cpgbayes.description.structure import Predictor, Rows, Structure

__all__ = ["Parameter", "Predictor", "Rows", "Structure"]
