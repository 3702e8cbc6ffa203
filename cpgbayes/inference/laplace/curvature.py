"""An approximate Hessian of the marginal likelihood, which needs no new factor.

For the coefficients and scalars it is the Schur complement XᵀWX - XᵀWA H⁻¹ AᵀWX, which leaves out
only the curvature of log det H. For the terms' parameters it is the average information of Gilmour,
Thompson and Cullis (1995): each is treated as the coefficient of a *working covariate*, which is
how the predictors would move if the effects kept their standardised values.
"""

from typing import NamedTuple

import numpy as np

from cpgbayes.description.row_design import RowEntries
from cpgbayes.inference.laplace.latent import Latent, interleaved
from cpgbayes.inference.laplace.mode import Mode
from cpgbayes.inference.laplace.packing import PackedMatrix, Packing


class _Rescaling(NamedTuple):
    """What follows if the effects rescale with their law, as the terms' parameters change.

    Attributes
    ----------
    covariates : list of RowEntries
        For each term, the working covariates of its parameters.
    latent_change, score_change : numpy.ndarray, shape (latent values, packed columns)
        The change of the latent values that such rescaling is, and what the parameters then still
        add to the latent values' score, besides what they add through the predictors.
    """

    covariates: list[RowEntries]
    latent_change: np.ndarray
    score_change: np.ndarray


def approximate_curvature(
    latent: Latent, direct: RowEntries, packing: Packing, mode: Mode
) -> tuple[np.ndarray, PackedMatrix]:
    """Return the approximate Hessian, and the mode's exact derivatives in the parameters."""
    count = len(mode.working)
    width = packing.width
    row_hessians = mode.rows.hessian
    of_terms = latent.structure.term_parameters
    term_columns = np.unique(packing.column_of[of_terms])
    rescaling = _rescaling(latent, packing, mode)
    covariates = RowEntries.join([direct, *rescaling.covariates], len(direct.values))

    shape = (latent.size, width)
    cross = mode.scaled.design.information(packing.packed(covariates), row_hessians, shape)
    solved = mode.cholesky.solve(np.hstack([cross, rescaling.score_change[:, term_columns]]))
    sensitivity = rescaling.latent_change - solved[:, :width]
    sensitivity[:, term_columns] += solved[:, width:]

    hessian = covariates.information(covariates, row_hessians, (count, count))
    hessian -= packing.inner_products(cross, solved[:, :width])
    # In expectation the terms' parameters are orthogonal to the rest.
    average_information = 2 * hessian[np.ix_(of_terms, of_terms)]
    hessian[of_terms] = 0
    hessian[:, of_terms] = 0
    hessian[np.ix_(of_terms, of_terms)] = average_information
    return hessian, PackedMatrix(sensitivity, packing)


def _rescaling(latent: Latent, packing: Packing, mode: Mode) -> _Rescaling:
    latent_change = np.zeros((latent.size, packing.width))
    score_change = np.zeros_like(latent_change)
    covariates_of = {}
    for item, (factor, derivatives), prior in zip(
        latent.terms, mode.scaled.factors, mode.scaled.priors, strict=True
    ):
        term = item.term
        count = len(term.parameters)
        columns = packing.column_of[term.parameters]
        values = mode.latent[item.latent]
        by_effect = item.transposed_times(mode.rows.gradient)
        through_factor = by_effect.reshape(term.shape) @ derivatives
        score_change[item.latent, columns] = through_factor.reshape(count, -1).T
        if item.prior is not None and prior is not None:
            varied = packing.column_of[item.prior.varied]
            change = -item.prior.relative_derivatives(prior, values).T / 2
            latent_change[item.latent, varied] = change
            score_change[item.latent, varied] += prior.matrix @ change

        # A term with a prior has one effect for each level, so its F is a number.
        through_factor = values.reshape(term.shape) @ derivatives.transpose(0, 2, 1)
        through_prior = factor[0, 0] * latent_change[item.latent, columns].T
        effect_change = through_factor.reshape(count, -1) + through_prior
        by_row = [item.entries.times(change, term.slot + 1)[term.slot] for change in effect_change]
        covariates_of[term] = RowEntries.of(term.parameters, np.array(by_row).T, term.slot)

    rows = mode.predictors.shape[1]
    covariates = [
        interleaved(items, [covariates_of[item.term] for item in items], rows)
        for items in latent.wholes
    ]
    return _Rescaling(covariates, latent_change, score_change)
