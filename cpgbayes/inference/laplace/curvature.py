"""An approximate Hessian of the marginal likelihood, which needs no new factor.

For the coefficients and scalars it is the Schur complement XᵀWX - XᵀWA H⁻¹ AᵀWX, which leaves out
only the curvature of log det H. For the terms' parameters it is the average information of Gilmour,
Thompson and Cullis (1995): each is treated as the coefficient of a *working covariate*, which is
how the predictors would move if the effects kept their standardised values.
"""

from typing import NamedTuple

import numpy as np

from cpgbayes.description.row_design import RowEntries
from cpgbayes.inference.laplace.latent import Latent
from cpgbayes.inference.laplace.mode import Mode


class _Rescaling(NamedTuple):
    """What follows if the effects rescale with their law, as the terms' parameters change.

    Attributes
    ----------
    covariates : list of RowEntries
        For each term, the working covariates of its parameters.
    latent_change, score_change : numpy.ndarray, shape (latent values, parameters)
        The change of the latent values that such rescaling is, and what the parameters then still
        add to the latent values' score, besides what they add through the predictors.
    """

    covariates: list[RowEntries]
    latent_change: np.ndarray
    score_change: np.ndarray


def approximate_curvature(
    latent: Latent, direct: RowEntries, mode: Mode
) -> tuple[np.ndarray, np.ndarray]:
    """Return the approximate Hessian, and the mode's exact derivatives in the parameters."""
    count = len(mode.working)
    row_hessians = mode.rows.hessian
    of_terms = latent.structure.with_role("sd", "correlation", "dependence")
    rescaling = _rescaling(latent, mode)
    covariates = RowEntries.join([direct, *rescaling.covariates], len(direct.values))

    cross = mode.scaled.design.information(covariates, row_hessians, (latent.size, count))
    solved = mode.cholesky.solve(np.hstack([cross, rescaling.score_change[:, of_terms]]))
    sensitivity = rescaling.latent_change - solved[:, :count]
    sensitivity[:, of_terms] += solved[:, count:]

    hessian = covariates.information(covariates, row_hessians, (count, count))
    hessian -= cross.T @ solved[:, :count]
    # In expectation the terms' parameters are orthogonal to the rest.
    average_information = 2 * hessian[np.ix_(of_terms, of_terms)]
    hessian[of_terms] = 0
    hessian[:, of_terms] = 0
    hessian[np.ix_(of_terms, of_terms)] = average_information
    return hessian, sensitivity


def _rescaling(latent: Latent, mode: Mode) -> _Rescaling:
    covariates = []
    latent_change = np.zeros((latent.size, len(mode.working)))
    score_change = np.zeros_like(latent_change)
    for item, (factor, derivatives), prior in zip(
        latent.terms, mode.scaled.factors, mode.scaled.priors, strict=True
    ):
        term = item.term
        count = len(term.parameters)
        values = mode.latent[item.latent]
        by_effect = item.entries.transposed_times(mode.rows.gradient, latent.size)[item.latent]
        through_factor = by_effect.reshape(term.shape) @ derivatives
        score_change[item.latent, term.parameters] = through_factor.reshape(count, -1).T
        if item.prior is not None and prior is not None:
            varied = item.prior.varied
            change = -item.prior.relative_derivatives(prior, values).T / 2
            latent_change[item.latent, varied] = change
            score_change[item.latent, varied] += prior.matrix @ change

        # A term with a prior has one effect for each level, so its F is a number.
        effect_change = np.zeros((count, latent.size))
        through_factor = values.reshape(term.shape) @ derivatives.transpose(0, 2, 1)
        through_prior = factor[0, 0] * latent_change[item.latent, term.parameters].T
        effect_change[:, item.latent] = through_factor.reshape(count, -1) + through_prior
        columns = [item.entries.times(change, term.slot + 1)[term.slot] for change in effect_change]
        covariates.append(RowEntries.of(term.parameters, np.array(columns).T, term.slot))
    return _Rescaling(covariates, latent_change, score_change)
