"""Expectation propagation for the latent values, at given outer parameters.

With a site of precision W for each row, the latent values are Gaussian with the precision
H = Q + AᵀWA, just as in Laplace's approximation, and the same sparse factor serves. A *sweep*
factorises H, finds every row's marginal from the selected inverse, and updates all sites at once.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.inference.ep import stacks
from cpgbayes.inference.ep.coefficients import PRIOR_RULE, CoefficientPriors, latent_coefficients
from cpgbayes.inference.ep.rows import RowBlock, row_blocks
from cpgbayes.inference.ep.tilting import RowMarginal, Site, Tilted, tilt
from cpgbayes.inference.laplace.information import Leverages
from cpgbayes.inference.laplace.latent import Latent, Scaled
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.mode import Mode
from cpgbayes.sparse import Cholesky

# One for each block of rows, and last one for the coefficients' priors if any is not normal.
Sites = list[Site]

_MOST_SWEEPS = 60
_FIRST_DAMPING = 0.9
_LEAST_DAMPING = 0.02
# In units of the predictor. A row without any variance still needs its nodes to lie apart.
_LEAST_SD = 1e-4


@dataclass(frozen=True)
class Conditional:
    """The Gaussian of the latent values, given the outer parameters and the sites.

    Attributes
    ----------
    working : numpy.ndarray
        All parameters. The latent coefficients are measured from their values here.
    sites : list of Site
    scaled : Scaled
    hessian : numpy.ndarray
        Minus the rows' site precisions, shaped (slots, slots, rows).
    cholesky : Cholesky
    mean : numpy.ndarray
        Of the latent values.
    predictors : numpy.ndarray
        At that mean, shaped (slots, rows).
    """

    working: np.ndarray
    sites: Sites
    scaled: Scaled
    hessian: np.ndarray
    cholesky: Cholesky
    mean: np.ndarray
    predictors: np.ndarray


class Sweep(NamedTuple):
    """A Gaussian, held against the true likelihood of every row.

    Attributes
    ----------
    conditional : Conditional
    roots : list of numpy.ndarray
        For each site, the Cholesky factors of the rows' marginal covariances.
    tilted : list of Tilted
    evidence : float
        The log marginal likelihood of the outer parameters, up to a constant.
    gradient : numpy.ndarray or None
        Of the evidence in the working parameters; only the outer ones' entries mean anything.
    step : numpy.ndarray
        How the whole update would move the latent values' mean.
    distance : float
        About twice the Kullback-Leibler divergence between the Gaussians before and after that
        update. It is 0 at the fixed point, and 1 if one value would move by a standard deviation.
    """

    conditional: Conditional
    roots: list[np.ndarray]
    tilted: list[Tilted]
    evidence: float
    gradient: np.ndarray | None
    step: np.ndarray
    distance: float

    @property
    def leverage(self) -> float:
        """Roughly, how many of the latent values the data determine; at least 1."""
        return _total_leverage(self.tilted)

    @property
    def skipped(self) -> int:
        """The number of rows whose update was skipped."""
        return sum(int(part.skipped.sum()) for part in self.tilted)

    def updated(self, damping: float = _FIRST_DAMPING) -> Sites:
        """Return the sites after this share of the update."""
        pairs = zip(self.conditional.sites, self.tilted, strict=True)
        return [site.moved(part.change, damping) for site, part in pairs]


def _total_leverage(tilted: list[Tilted]) -> float:
    return max(sum(part.leverage for part in tilted), 1.0)


def _coefficients_last(laplace: Marginal, coefficients: int) -> np.ndarray | None:
    """Extend the order of elimination that Laplace's approximation sought, if it sought one."""
    if laplace.exact or laplace.latent.information.analysis.is_dense:
        return None
    order = laplace.latent.information.analysis.order
    return np.r_[order, len(order) + np.arange(coefficients)]


class Propagation:
    """The sweeps of one model. It keeps no state, so threads can share it.

    Parameters
    ----------
    laplace : Marginal
    mode : Mode
        Laplace's approximation at some parameters, which gives the first sites.
    root : numpy.ndarray
        A root of the working parameters' covariance there.

    Attributes
    ----------
    latent : Latent
    blocks : list of RowBlock
    priors : CoefficientPriors
    first_sites : list of Site
    """

    def __init__(self, laplace: Marginal, mode: Mode, root: np.ndarray) -> None:
        self.structure: Structure = laplace.structure
        self._rows = laplace.design
        self._likelihood = laplace.likelihood
        places = latent_coefficients(self.structure, mode.working, root)
        self.priors = CoefficientPriors(self.structure, places)
        order = _coefficients_last(laplace, len(places))
        self.latent = Latent(self.structure, self._rows, places, self.priors.pattern, order)

        prior_site = self.priors.first_site(mode.working)
        hessian, cholesky, scaled = self._first_factor(mode, prior_site)
        variances = self._leverages(scaled, hessian, cholesky).variances
        widths = np.sqrt(stacks.diagonal(variances).clip(0)) / self._rows.units[:, None]
        self.blocks = row_blocks(self.structure, self.latent.slots, widths)

        self.first_sites: Sites = []
        for block in self.blocks:
            precision = -hessian[block.matrix_index]
            shift = mode.rows.gradient[block.vector_index]
            shift += stacks.times(precision, mode.predictors[block.vector_index])
            self.first_sites.append(Site(precision, shift))
        if self.priors.others:
            self.first_sites.append(prior_site)
        self._no_prior_site = prior_site

    def settle(self, working: np.ndarray, sites: Sites, tolerance: float) -> Sweep | None:
        """Sweep until `Sweep.distance` is under `tolerance`, or the sweeps run out.

        Returns None if these sites give no proper Gaussian to start from.
        """
        sweep = self.sweep(working, sites)
        if sweep is None:
            return None
        damping = _FIRST_DAMPING
        for _ in range(_MOST_SWEEPS):
            if sweep.distance < tolerance or damping < _LEAST_DAMPING:
                break
            trial = self.sweep(working, sweep.updated(damping))
            if trial is None or trial.distance > 4 * sweep.distance:
                damping /= 2
                continue
            # Rows that share an effect all correct the same error, and so can overshoot together.
            if trial.distance > sweep.distance:
                damping *= 0.7
            sweep = trial
        return sweep

    def sweep(
        self, working: np.ndarray, sites: Sites, roots: list[np.ndarray] | None = None
    ) -> Sweep | None:
        """Make one sweep; return None if the Gaussian is improper or the evidence not finite.

        Given rough `roots` of the rows' covariances, it spares the selected inverse, which is
        most of the work, and finds no gradient. The evidence is stationary in them.
        """
        with np.errstate(all="ignore"):
            try:
                conditional = self._conditional(working, sites, with_derivatives=roots is None)
            except np.linalg.LinAlgError:
                return None
            leverages = None
            if roots is None:
                leverages = self._leverages(
                    conditional.scaled, conditional.hessian, conditional.cholesky
                )
                roots = self._roots(conditional, leverages)
            sweep = self._hold_against_likelihood(conditional, roots, leverages)
        gradient = 0.0 if sweep.gradient is None else sweep.gradient.sum()
        return sweep if np.isfinite(sweep.evidence + sweep.distance + gradient) else None

    def draw(self, sweep: Sweep, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return states drawn from a sweep's Gaussian, shaped (count, size)."""
        conditional = sweep.conditional
        latent = conditional.cholesky.colour(rng.standard_normal((self.latent.size, count)))
        latent += (conditional.mean + sweep.step)[:, None]
        states = self.latent.to_state(conditional.scaled, latent).T
        states[:, : len(conditional.working)] += conditional.working
        return states

    def _first_factor(self, mode: Mode, prior_site: Site) -> tuple[np.ndarray, Cholesky, Scaled]:
        """Return Laplace's Hessians, made concave if need be, with their factor and design."""
        latent = self.latent
        scaled = self._scaled(mode.working, prior_site, with_derivatives=False)
        hessian = mode.rows.hessian
        try:
            cholesky = latent.factorise(scaled, hessian)
        except np.linalg.LinAlgError:
            hessian = latent.concave(hessian)
            cholesky = latent.factorise(scaled, hessian)
        return hessian, cholesky, scaled

    def _scaled(self, working: np.ndarray, prior_site: Site, with_derivatives: bool) -> Scaled:
        scaled = self.latent.scaled(working, with_derivatives)
        return scaled._replace(ridge=self.priors.precision(prior_site))

    def _prior_site(self, sites: Sites) -> Site:
        return sites[-1] if self.priors.others else self._no_prior_site

    def _conditional(
        self, working: np.ndarray, sites: Sites, with_derivatives: bool
    ) -> Conditional:
        """Multiply the prior by the sites."""
        latent = self.latent
        prior_site = self._prior_site(sites)
        scaled = self._scaled(working, prior_site, with_derivatives)
        base = self._rows.without_effects(working)
        hessian = np.zeros((len(base), *base.shape))
        for block, site in zip(self.blocks, sites, strict=False):
            hessian[block.matrix_index] = -site.precision
        cholesky = latent.factorise(scaled, hessian)

        # The log-density is quadratic, so one Newton step from zero reaches the mean.
        score = scaled.design.transposed_times(self._row_scores(sites, base), latent.size)
        score[latent.effects :] += self.priors.score(working, prior_site)[latent.integrated]
        mean = cholesky.solve(score)
        predictors = base + scaled.design.times(mean, len(base))
        return Conditional(working, sites, scaled, hessian, cholesky, mean, predictors)

    def _row_scores(self, sites: Sites, predictors: np.ndarray) -> np.ndarray:
        """Return the gradient of the rows' sites, shaped like the predictors."""
        scores = np.zeros(predictors.shape)
        for block, site in zip(self.blocks, sites, strict=False):
            scores[block.vector_index] = site.score(predictors[block.vector_index])
        return scores

    def _leverages(self, scaled: Scaled, hessian: np.ndarray, cholesky: Cholesky) -> Leverages:
        return self.latent.information.leverages(scaled.design, hessian, cholesky)

    def _roots(self, conditional: Conditional, leverages: Leverages) -> list[np.ndarray]:
        """Return the Cholesky factor of each row's marginal covariance, site by site."""
        roots = []
        for block in self.blocks:
            covariance = leverages.variances[block.matrix_index]
            least = (_LEAST_SD * self._rows.units[block.slots, None]) ** 2
            stacks.diagonal(covariance)[:] = np.maximum(stacks.diagonal(covariance), least)
            roots.append(stacks.cholesky(covariance))
        if self.priors.others:
            combinations = np.zeros((self.latent.size, len(self.priors.others)))
            combinations[self.latent.effects :] = self.priors.other_combinations().T
            sds = np.linalg.norm(conditional.cholesky.whiten(combinations), axis=0)
            roots.append(sds[None, None])
        return roots

    def mean_parameters(self, conditional: Conditional) -> np.ndarray:
        """Return all working parameters, with the latent coefficients at their means."""
        working = conditional.working.copy()
        working[self.latent.integrated] += conditional.mean[self.latent.effects :]
        return working

    def _hold_against_likelihood(
        self, conditional: Conditional, roots: list[np.ndarray], leverages: Leverages | None
    ) -> Sweep:
        """Tilt every site, and sum the evidence."""
        latent = self.latent
        order = int(leverages is not None)
        at_mean = self.mean_parameters(conditional)

        # Each row starts from its likelihood at the mean, and each part adds what its spread does.
        inputs = self._rows.inputs(conditional.predictors)
        expected = self._likelihood.at_nodes(inputs, 1, order)[:, 0]
        tilted = []
        for block, site, root in zip(self.blocks, conditional.sites, roots, strict=False):
            part, gain = self._tilt_block(block, conditional.predictors, site, root, order)
            expected[:, block.rows] += gain
            tilted.append(part)
        evidence = expected[0].sum() + self._gaussian_integral(conditional, at_mean)

        changes = [part.change for part in tilted]
        score = self._row_scores(changes, conditional.predictors)
        score = conditional.scaled.design.transposed_times(score, latent.size)
        if self.priors.others:
            marginal = RowMarginal(self.priors.other_values(at_mean), roots[-1])
            logs = self.priors.other_log_densities(marginal)
            part = tilt(logs, PRIOR_RULE, marginal, conditional.sites[-1])
            tilted.append(part)
            evidence += part.log_total.sum()
            by_parameter = self.priors.carry_back(part.change.score(marginal.mean))
            score[latent.effects :] += by_parameter[latent.integrated]

        # Short of the fixed point, rows that pull the same way add more together than apart.
        step = conditional.cholesky.solve(score)
        joint_move = float(score @ step)
        evidence += (joint_move - sum(part.own_move for part in tilted)) / 2

        leverage = _total_leverage(tilted)
        spread_move = sum(part.leverage_change for part in tilted) ** 2 / (2 * leverage)
        gradient = None
        if leverages is not None:
            gradient = self._gradient(conditional, leverages, expected[1:], at_mean)
        distance = joint_move + spread_move
        return Sweep(conditional, roots, tilted, float(evidence), gradient, step, distance)

    def _tilt_block(
        self, block: RowBlock, predictors: np.ndarray, site: Site, root: np.ndarray, order: int
    ) -> tuple[Tilted, np.ndarray]:
        """Tilt a block. Also return what that adds to each row's log-density and gradient."""
        marginal = RowMarginal(predictors[block.vector_index], root)
        inputs = self._rows.inputs(predictors.take(block.rows, axis=1))
        for slot, points in zip(block.slots, block.rule.points(marginal), strict=True):
            inputs[slot] = points
        at_nodes = block.likelihood.at_nodes(inputs, block.rule.count, order)
        part = tilt(at_nodes[0], block.rule, marginal, site)
        gain = -at_nodes[:, block.rule.count // 2]
        gain[0] += part.log_total
        if order:
            gain[1:] += np.where(part.weights > 0, at_nodes[1:] * part.weights, 0).sum(axis=1)
        return part, gain

    def _gaussian_integral(self, conditional: Conditional, at_mean: np.ndarray) -> float:
        """Return the log of the prior's integral against the sites, each 1 at the mean."""
        latent = self.latent
        effects = slice(latent.effects)
        penalty = latent.penalty(conditional.scaled, conditional.mean)[effects]
        log_prior = self.priors.normal_log_density(at_mean)
        log_prior -= conditional.mean[effects] @ penalty / 2
        log_det_prior = latent.log_det_prior(conditional.scaled)
        return log_prior + (log_det_prior - conditional.cholesky.log_determinant) / 2

    def _gradient(
        self,
        conditional: Conditional,
        leverages: Leverages,
        tilted_scores: np.ndarray,
        at_mean: np.ndarray,
    ) -> np.ndarray:
        """Return the evidence's gradient. At the fixed point the sites can be held still."""
        site_scores = self._row_scores(conditional.sites, conditional.predictors)
        gradient = -self.latent.term_gradient(
            conditional.scaled, conditional.mean, -site_scores, leverages
        )
        gradient += self._rows.direct.transposed_times(tilted_scores, len(gradient))
        return gradient + self.priors.score(at_mean, self._prior_site(conditional.sites))
