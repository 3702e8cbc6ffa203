"""A fit's methods that give the tables of Etienne et al., which only RLOL and RDLOL have."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cpgbayes.analysis.checks.drawn import drawn_states
from cpgbayes.analysis.fitted.predictions import PredictionMethods
from cpgbayes.analysis.indices.options import Areas
from cpgbayes.analysis.prediction.simulate import simulate
from cpgbayes.analysis.strata import checks, ellipsoids, tables
from cpgbayes.analysis.strata.answers import strata_answers
from cpgbayes.errors import InputError, check_choice, check_count, check_seed
from cpgbayes.findings import warn, warning
from cpgbayes.inference.result import LEVEL, normal_quantile


class StrataMethods(PredictionMethods):
    """Strata, their total and their checks. A fit of any other model refuses them."""

    def strata(self, quantity: str | None = None, *, level: float = LEVEL) -> pd.DataFrame:
        """Describe every stratum, the empty ones too.

        Parameters
        ----------
        quantity : {"biomass", "clump_density", "clump_size"}, optional
            By default all three. Biomass is density times size: the expected catch, in weight or
            in number, per unit of effort.
        level : float, default 0.95
            The share of the uncertainty that the intervals cover.

        Returns
        -------
        pandas.DataFrame
            By quantity, unless one was named, and stratum: ``estimate`` (the mean), ``se``,
            ``lower``, ``upper``, ``median`` and ``note``. With m positive tows, size and biomass
            have a mean only if ``c + m > 1`` and a variance only if ``c + m > 2``; for NUTS, in
            every draw. What does not exist is NaN, and the note says so.

        Examples
        --------
        >>> biomass = leaks.strata("biomass")
        """
        answers = strata_answers(self.answers)
        if quantity is None:
            return answers.every_quantity(level)
        check_choice("quantity", quantity, tables.QUANTITIES)
        return tables.strata_table(answers.effects, tables.QUANTITIES[quantity], level)

    def total(self, areas: Areas, *, level: float = LEVEL) -> pd.DataFrame:
        """Return the sum over strata of area times biomass.

        Parameters
        ----------
        areas : dict or pandas.Series
            For every stratum, in the unit of effort. An area of 0 leaves a stratum out.
        level : float, default 0.95
            The share of the uncertainty that the intervals cover.

        Returns
        -------
        pandas.DataFrame
            One row, with the columns of `strata` and ``cv``.

        Examples
        --------
        >>> total = leaks.total(survey.groupby("stratum")["area"].first())
        """
        effects = strata_answers(self.answers).effects
        return tables.total_table(effects, areas, level)

    def catch_histogram(
        self,
        bins: int | Sequence[float] = 15,
        n: int = 1000,
        seed: int | None = None,
        *,
        random_effects: str = "new",
        level: float = LEVEL,
    ) -> pd.DataFrame:
        """Compare the number of zeros and the histogram of catches with simulated surveys.

        Parameters
        ----------
        bins : int or sequence of float
            The number of bins for positive catches, or their edges. The last has no upper end.
        n : int
            The number of surveys.
        seed : int, optional
            By default the fit's own.
        random_effects : {"new", "keep"}
            Draw new strata for each survey, as the paper does, or draw their effects given
            the data.
        level : float, default 0.95
            The share of the uncertainty that the intervals cover.

        Returns
        -------
        pandas.DataFrame
            The zeros, then a row per bin: its ``left`` and ``right`` ends, the ``observed`` and
            ``expected`` numbers of tows, and the simulations' ``lower`` and ``upper`` limits.

        Examples
        --------
        >>> table = leaks.catch_histogram(bins=8, n=50)
        """
        effects = strata_answers(self.answers).effects
        normal_quantile(level)
        n = check_count("n", n)
        rng = self.simulator.generator(seed)

        def replicates(count: int) -> np.ndarray:
            if random_effects == "keep":
                states = drawn_states(self.structure, effects.drawn, count, rng)
                return simulate(self.structure, self.structure.training, states, rng)
            return self.simulate(count, int(rng.integers(2**31)), random_effects=random_effects)

        discrete = effects.survey.discrete
        return checks.catch_histogram(self.structure.y, replicates, bins, n, level, discrete)

    def pp_points(self, min_positive: int = 2) -> pd.DataFrame:
        """Return the points of pp-plots that check the gamma and beta laws of the effects.

        Each stratum is fitted alone. Its estimates are noisier than its effects, so with few tows
        the points spread more than the law does even when it is right.

        Parameters
        ----------
        min_positive : int, default 2
            The fewest positive tows from which ``rho`` or ``p`` is estimated.

        Returns
        -------
        pandas.DataFrame
            By effect (``mu``, then ``rho`` or ``p``) and stratum: ``estimate``,
            ``positive_tows``, and the ``fitted`` and ``empirical`` probabilities to plot.

        Examples
        --------
        >>> of_density = leaks.pp_points().loc["mu"]
        """
        effects = strata_answers(self.answers).effects
        self.structure.require_fittable()
        min_positive = check_count("min_positive", min_positive)
        theta = np.exp(self.result.point[:4])  # a, b, c and d
        strata = tables.strata_labels(self.structure)
        return checks.pp_points(self.structure, effects.survey, theta, strata, min_positive)

    def ellipsoids(
        self,
        parameters: Sequence[str] | None = None,
        levels: float | Sequence[float] = (0.5, 0.9, 0.95),
        n: int = 200,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Size confidence ellipsoids for the logs of the parameters, by theory and by simulation.

        Parameters
        ----------
        parameters : sequence of str, optional
            By default all that are free.
        levels : float or sequence of float
        n : int
            The number of surveys to simulate at the estimates, with new strata, and refit.
        seed : int, optional
            By default the fit's own.

        Returns
        -------
        pandas.DataFrame
            By level: the ``asymptotic`` radius in standard errors, its true ``coverage`` and
            ``coverage_se``, the ``calibrated`` radius that has the level's coverage, and the
            ``equivalent_level`` at which theory gives that radius. ``attrs`` holds the
            ``parameters``, and the ``centre`` and ``covariance`` of their logs.

        Examples
        --------
        >>> radii = leaks.ellipsoids(["a", "b"], levels=0.5, n=19)
        """
        effects = strata_answers(self.answers).effects
        if self.method not in ("mle", "mcem") or not self.converged:
            raise InputError("Confidence ellipsoids need a converged fit by 'mle' or 'mcem'.")
        summary = self.result.summary
        gaussian = self.result.gaussian
        assert gaussian is not None
        names = list(dict.fromkeys(parameters or summary.index))
        for name in names:
            check_choice("free parameter", name, summary.index)
            if summary.at[name, "se"] == np.inf:
                raise InputError(f"{name} ran to its limit, so it has no ellipsoid. See check().")
        wanted = np.ravel(levels).tolist()
        for level in wanted:
            normal_quantile(level)
        # The refits are slow, and serve any parameters and levels, so they are kept.
        key = (check_count("n", n, 19), None if seed is None else check_seed(seed))
        refits = effects.refits
        if key not in refits:
            rng = self.simulator.generator(seed)
            refits[key] = ellipsoids.refit(self.structure, self.result.point, n, rng)
        chosen = [self.structure.names.index(name) for name in names]
        table = ellipsoids.radii(refits[key], chosen, np.array(wanted))
        if np.isinf(table["calibrated"]).any():
            warn(
                warning(
                    "too-few-simulations",
                    f"{n:,} simulations, of which {refits[key].failed} failed to converge, are "
                    "too few to calibrate every level.",
                    "Raise `n`.",
                    simulations=n,
                    failed=refits[key].failed,
                )
            )
        root = gaussian.factor[chosen]
        centre = self.result.point[chosen].tolist()
        table.attrs.update(parameters=names, centre=centre, covariance=(root @ root.T).tolist())
        return table

    def ellipses(
        self,
        pair: Sequence[str] = ("a", "b"),
        level: float = LEVEL,
        n: int = 200,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Return outlines of the joint confidence regions of two parameters; see `ellipsoids`.

        Parameters
        ----------
        pair : sequence of str, default ("a", "b")
            The two parameters.
        level : float, default 0.95
            The share of the uncertainty that the intervals cover.
        n, seed
            As in `ellipsoids`.

        Returns
        -------
        pandas.DataFrame
            By region (``asymptotic``, ``calibrated``) and point, a column for each parameter. The
            regions are ellipses on logarithmic axes.

        Examples
        --------
        >>> outline = leaks.ellipses(("a", "b"), level=0.5, n=19).loc["calibrated"]
        """
        normal_quantile(level)
        if len(set(pair)) != 2:
            raise InputError(f"`pair` must name two parameters, such as ('c', 'd'), not {pair!r}.")
        table = self.ellipsoids(pair, level, n, seed)
        centre = np.array(table.attrs["centre"])
        covariance = np.array(table.attrs["covariance"])
        outlines = {
            region: pd.DataFrame(
                ellipsoids.outline(centre, covariance, table[region].iloc[0]),
                columns=table.attrs["parameters"],
            )
            for region in ("asymptotic", "calibrated")
        }
        return pd.concat(outlines, names=["region", "point"])

    def importance_weights(self) -> pd.DataFrame:
        """Return, for ``"mcem"``, each stratum's ``particles`` and their ``effective`` number.

        Returns
        -------
        pandas.DataFrame
            A row for each stratum.

        Examples
        --------
        >>> particles = leaks.model.fit("mcem", seed=1, tolerance=0.05).importance_weights()
        """
        strata_answers(self.answers)  # refuses any other model
        if self.method != "mcem":
            raise InputError("Only a fit by 'mcem' has importance weights.")
        info = self.result.info
        columns = {"particles": info["particles"], "effective": info["effective_particles"]}
        return pd.DataFrame(columns, tables.strata_labels(self.structure))
