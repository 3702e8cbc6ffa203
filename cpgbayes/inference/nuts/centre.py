"""The Gaussian around which the sampler's coordinates are built.

It is Laplace's approximation or, for a model with a field, expectation propagation's. Where many
rows are zeros, Laplace's mode of a field's parameters can be two standard deviations off, and its
weights are those of a single point. Either way the centre decides only how fast the chains move.
"""

from dataclasses import dataclass, replace

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.description.bounds import Bounds
from cpgbayes.description.prior_density import PriorTable
from cpgbayes.description.walls import bounded_coefficients
from cpgbayes.errors import InputError
from cpgbayes.inference.ep.outer import OuterParameters
from cpgbayes.inference.ep.search import find_centre
from cpgbayes.inference.ep.sweeps import Propagation
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.newton import TOLERANCE
from cpgbayes.inference.laplace.objective import Target
from cpgbayes.inference.laplace.optimum import Optimum
from cpgbayes.progress import progress

# Where EP goes on from Laplace's mode, that need be found only to half an error.
_ROUGH_MODE = 0.25


@dataclass(frozen=True)
class Centre:
    """A point near the posterior's middle, and the curvature there.

    Attributes
    ----------
    working : numpy.ndarray, shape (parameters,)
    latent : numpy.ndarray, shape (effects,)
        The effects, standardised by the factor of their covariance.
    row_weights : numpy.ndarray, shape (slots, slots, rows)
        The precision of the Gaussian that stands in for each row's likelihood.
    outer : numpy.ndarray
        Where a state holds the free parameters that are not taken to be jointly Gaussian with the
        effects: the terms' own and, after EP, the family's scalars. The other free parameters are
        called *coefficients* here.
    covariance : numpy.ndarray, shape (parameters, parameters)
        Of the unbounded coordinates.
    bounds : Bounds
        What makes those coordinates. Coefficients have none, for walls keep them in range.
    priors : PriorTable
    prior_precision, metric : numpy.ndarray, shape (parameters, parameters)
        The priors' curvature in those coordinates, and `Marginal.metric`.
    optimum : Optimum
        Laplace's, with any rival modes.
    """

    working: np.ndarray
    latent: np.ndarray
    row_weights: np.ndarray
    outer: np.ndarray
    covariance: np.ndarray
    bounds: Bounds
    priors: PriorTable
    prior_precision: np.ndarray
    metric: np.ndarray
    optimum: Optimum

    @property
    def unbounded(self) -> np.ndarray:
        """The parameters' unbounded coordinates."""
        return self.bounds.coordinates(self.working)

    @property
    def derivatives(self) -> np.ndarray:
        """The derivative of each working value in its unbounded coordinate."""
        return self.bounds.expand(self.unbounded)[1]


def centre_of(structure: Structure) -> Centre:
    """Search for the posterior's mode, and approximate the posterior there."""
    has_field = any(term.as_spatial() for term in structure.terms)
    # EP's Gaussian knows nothing of a power link's or a prior's bounds.
    is_bounded = structure.link is not None or len(bounded_coefficients(structure)) > 0
    uses_ep = has_field and not is_bounded

    marginal = Marginal(structure)
    tolerance = _ROUGH_MODE if uses_ep else TOLERANCE
    target = Target(marginal, priors=True, straight=True, tolerance=tolerance)
    optimum = target.minimise(polish=not uses_ep)
    mode = optimum.point.detail
    assert target.table is not None
    unbounded = target.bounds.coordinates(mode.working)
    working_root = target.working_root(optimum)
    root = working_root / target.bounds.expand(unbounded)[1][:, None]
    laplace = Centre(
        mode.working,
        mode.latent,
        -mode.rows.hessian,
        np.setdiff1d(structure.free, structure.with_role("coefficient", "scalar")),
        root @ root.T,
        target.bounds,
        target.table,
        target.prior_curvature(unbounded),
        marginal.metric,
        optimum,
    )
    if not uses_ep:
        return laplace
    try:
        return _propagated(structure, laplace, Propagation(marginal, mode, working_root))
    except (InputError, np.linalg.LinAlgError):
        return laplace


def _propagated(structure: Structure, laplace: Centre, propagation: Propagation) -> Centre:
    """Go on from Laplace's centre to EP's; this raises an `InputError` if EP cannot start."""
    outer = OuterParameters(structure, propagation.latent.integrated, laplace.working)
    among_outer = np.ix_(outer.places, outer.places)
    start = laplace.unbounded[outer.places]
    with progress("NUTS, finding the centre") as advance:
        found = find_centre(propagation, outer, start, laplace.covariance[among_outer], advance)
    conditional = found.sweep.conditional
    covariance = laplace.covariance.copy()
    covariance[among_outer] = found.covariance
    return replace(
        laplace,
        working=propagation.mean_parameters(conditional),
        latent=conditional.mean[: len(laplace.latent)],
        row_weights=-conditional.hessian,
        outer=outer.places,
        covariance=covariance,
    )
