"""The priors of the coefficients that are integrated out with the random effects.

Every prior is on one linear combination of the parameters: a coefficient itself, an intercept at
the average covariates, or one standardised direction of a joint prior. A normal prior is a site
that never needs an update. Any other is treated as one more row of data.
"""

import numpy as np
from scipy import linalg

from cpgbayes.description import Structure
from cpgbayes.description.parameters import Parameter, joint_normals
from cpgbayes.description.prior_draws import prior_law
from cpgbayes.inference.ep.tilting import RowMarginal, Site, gauss_hermite

# A prior may have a peak far narrower than the posterior, and there are few of them.
PRIOR_RULE = gauss_hermite((101,))
# In standard errors.
_CLEAR_OF_BOUND = 6.0
# The share of its standard error that a coefficient must keep, given the outer ones.
_OFF_THE_RIDGE = 0.3


def latent_coefficients(structure: Structure, working: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return the free coefficients that are taken to be Gaussian.

    One that is near a bound of its prior is left to be an outer parameter. But two on one ridge,
    as an intercept and the slope of a raw year are, would make the outer posterior too narrow to
    explore, so of those only the nearer to its bound is left.

    `working` is every parameter's mode, and ``root @ root.T`` their covariance, roughly.
    """
    free = np.intersect1d(structure.free, structure.with_role("coefficient")).astype(int)
    sds = np.linalg.norm(root, axis=1)
    rooms = {}
    for place in free:
        lower, upper = structure.parameters[place].support()
        rooms[place] = min(working[place] - lower, upper - working[place]) / sds[place]

    outer = []
    unexplained = root
    for place in sorted(free, key=rooms.__getitem__):
        own_sd = np.linalg.norm(unexplained[place])
        if rooms[place] < _CLEAR_OF_BOUND and own_sd > _OFF_THE_RIDGE * sds[place]:
            outer.append(place)
            direction = unexplained[place] / own_sd
            unexplained = unexplained - np.outer(unexplained @ direction, direction)
    return np.setdiff1d(free, outer)


class CoefficientPriors:
    """The priors of the latent coefficients, as functions of all the natural parameters.

    Parameters
    ----------
    structure : Structure
    places : numpy.ndarray
        Where a state holds the latent coefficients.

    Attributes
    ----------
    others : list of Parameter
        Those whose priors are neither normal nor flat.
    """

    def __init__(self, structure: Structure, places: np.ndarray) -> None:
        self._structure = structure
        self._places = places
        count = len(structure.parameters)
        separate = [structure.parameters[i] for i in places if not structure.parameters[i].is_joint]
        normal = [item for item in separate if item.prior.name == "Normal"]
        self.others = [item for item in separate if item.prior.name not in ("Normal", "Flat")]
        self._laws = [prior_law(item) for item in self.others]
        self._other_matrix, self._other_offset = self._combinations(self.others)

        # The normal priors say that ``matrix @ natural + offset`` is standard normal.
        matrix, offset = self._combinations(normal)
        mean = np.array([item.prior.args["mu"] for item in normal])
        sigma = np.array([item.prior.args["sigma"] for item in normal])
        matrices = [matrix / sigma[:, None]]
        offsets = [(offset - mean) / sigma]
        for joint in joint_normals(structure.parameters):
            rows = linalg.solve_triangular(joint.root, np.eye(count)[joint.places], lower=True)
            matrices.append(rows)
            offsets.append(-rows[:, joint.places] @ joint.mean)
        self._normal_matrix = np.vstack(matrices)
        self._normal_offset = np.concatenate(offsets)
        self._normal_precision = self._normal_matrix[:, places].T @ self._normal_matrix[:, places]

    @property
    def pattern(self) -> np.ndarray:
        """A matrix that is positive wherever the coefficients' prior precision may not be zero."""
        others = np.abs(self._other_matrix[:, self._places])
        return np.abs(self._normal_precision) + others.T @ others

    def first_site(self, working: np.ndarray) -> Site:
        """Return, for each of the other priors, a normal that is wide enough to reach `working`."""
        quartiles = np.array([law.ppf([0.25, 0.5, 0.75]) for law in self._laws]).reshape(-1, 3)
        lower, median, upper = quartiles.T
        variance = ((upper - lower) / 2) ** 2 + (self.other_values(working)[0] - median) ** 2
        return Site(1 / variance[None, None], (median / variance)[None])

    def precision(self, site: Site) -> np.ndarray:
        """Return the coefficients' prior precision."""
        others = self._other_matrix[:, self._places]
        return self._normal_precision + (others.T * site.precision[0, 0]) @ others

    def normal_log_density(self, working: np.ndarray) -> float:
        """Return the log-density of the normal priors, up to a constant."""
        standard = self._normal_matrix @ self._natural(working) + self._normal_offset
        return float(-standard @ standard / 2)

    def score(self, working: np.ndarray, site: Site) -> np.ndarray:
        """Return the gradient of the normal priors and the sites, in every working parameter.

        A scalar has one too where it shifts a prior, as p does that of a Tweedie's dispersion.
        """
        standard = self._normal_matrix @ self._natural(working) + self._normal_offset
        score = self.carry_back(site.score(self.other_values(working)))
        score -= standard @ self._normal_matrix
        for place in self._structure.with_role("scalar"):
            score[place] *= self._structure.parameters[place].scale.slope(working[place])
        return score

    def carry_back(self, scores: np.ndarray) -> np.ndarray:
        """Turn gradients in the other priors' values into one in the natural parameters."""
        return scores[0] @ self._other_matrix

    def other_values(self, working: np.ndarray) -> np.ndarray:
        """Return the value to which each of the other priors applies, shaped (1, others)."""
        return (self._other_matrix @ self._natural(working) + self._other_offset)[None]

    def other_combinations(self) -> np.ndarray:
        """Return those values' weights on the latent coefficients, shaped (others, places)."""
        return self._other_matrix[:, self._places]

    def other_log_densities(self, marginal: RowMarginal) -> np.ndarray:
        """Return the other priors at the nodes of `PRIOR_RULE`, shaped (nodes, others)."""
        points = PRIOR_RULE.points(marginal)[0]
        logs = np.empty(points.shape)
        priors = [item.prior.to_text() for item in self.others]
        for prior in set(priors):
            alike = np.equal(priors, prior)
            logs[:, alike] = self._laws[priors.index(prior)].logpdf(points[:, alike])
        return logs

    def _natural(self, working: np.ndarray) -> np.ndarray:
        """Return the parameters with the scalars on their natural scales, as priors read them."""
        natural = working.copy()
        for place in self._structure.with_role("scalar"):
            natural[place] = self._structure.parameters[place].scale.natural(working[place])
        return natural

    def _combinations(self, parameters: list[Parameter]) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrix and the offset that give the value to which each prior applies."""
        place_of = {name: place for place, name in enumerate(self._structure.names)}
        matrix = np.zeros((len(parameters), len(place_of)))
        offset = np.zeros(len(parameters))
        for row, item in enumerate(parameters):
            matrix[row, place_of[item.name]] = 1
            if item.is_centered:
                offset[row] = item.shift
                for name, weight in item.shift_per.items():
                    matrix[row, place_of[name]] += weight
        return matrix, offset
