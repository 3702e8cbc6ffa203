"""The change of variables from the sampler's coordinates to a state; docs/nuts.md derives it.

The map is exact and invertible however poor the Gaussian that it is built from. So that Gaussian
decides only how fast the sampler moves.
"""

from cpgbayes.inference.nuts.coordinates.mapping import Coordinates

__all__ = ["Coordinates"]
