"""A fit of RLOL or RDLOL: everything a `Fit` answers, and the paper's own tables."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.checks.drawn import drawn_states
from cpgbayes.analysis.estimates.effects import random_effects
from cpgbayes.analysis.indices.index import Index
from cpgbayes.analysis.prediction.simulate import simulate as simulate_at
from cpgbayes.bridge import variables
from cpgbayes.errors import InputError, check_choice, check_count, check_seed, warn
from cpgbayes.fit import Fit
from cpgbayes.formulas.columns import as_table
from cpgbayes.inference.result import LEVEL, Result, normal_quantile
from cpgbayes.leaks import checks, ellipsoids, tables
from cpgbayes.leaks.effects import StratumEffects
from cpgbayes.leaks.structure import survey_of

if TYPE_CHECKING:
    import xarray as xr


class LeaksFit(Fit):
    """A fitted `rlol` or `rdlol` model.

    Effects are far from Gaussian in strata with few catches, so every method draws them from
    their exact law given the parameters.
    """

    @cached_property
    def _effects(self) -> StratumEffects:
        return StratumEffects(self.structure, self.result, survey_of(self.structure))

    @cached_property
    def _refits(self) -> dict[tuple[int, int | None], ellipsoids.Refits]:
        return {}

    @cached_property
    def idata(self) -> "xr.DataTree":
        """The draws for ArviZ, with ``mu`` and ``rho`` or ``p`` named as in `Model.to_pymc`."""
        from cpgbayes.bridge.idata import inference_data

        tree = inference_data(self.structure, self._effects.drawn)
        posterior, (first, second) = tree["posterior"], variables.effect_variables(self.structure)
        slot = self.structure.family.slots[1]
        posterior["mu"] = np.exp(posterior[first.name])
        posterior[slot.name] = slot.scale.natural(posterior[second.name])
        return tree

    def random_effects(self, *, level: float = LEVEL) -> pd.DataFrame:
        """Return each stratum's log mu, and its log rho or logit p; `strata` is easier to read."""
        table = random_effects(self.structure, self._effects.drawn, level)
        if self.result.gaussian is not None:
            exact = random_effects(self.structure, self.result, level)
            table[["estimate", "se"]] = exact[["estimate", "se"]]
        return table

    def predict(
        self,
        data: pd.DataFrame | None = None,
        kind: str = "mean",
        *,
        random_effects: bool = True,
        level: float = LEVEL,
    ) -> pd.DataFrame:
        """Predict as `Fit.predict` does; `kind` may also be ``"clumps"`` or ``"clump_size"``.

        A mean or standard error that does not exist is NaN; see `strata`.
        """
        return tables.predictions(self._effects, as_table(data), kind, random_effects, level)

    def strata(self, quantity: str | None = None, *, level: float = LEVEL) -> pd.DataFrame:
        """Describe every stratum, the empty ones too.

        Parameters
        ----------
        quantity : {"biomass", "clump_density", "clump_size"}, optional
            By default all three. Biomass is density times size: the expected catch, in weight or
            in number, per unit of effort.
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            By quantity, unless one was named, and stratum: ``estimate`` (the mean), ``se``,
            ``lower``, ``upper``, ``median`` and ``note``. With m positive tows, size and biomass
            have a mean only if ``c + m > 1`` and a variance only if ``c + m > 2``; for NUTS, in
            every draw. What does not exist is NaN, and the note says so.
        """
        if quantity is None:
            parts = {name: self.strata(name, level=level) for name in tables.QUANTITIES}
            return pd.concat(parts, names=["quantity"])
        check_choice("quantity", quantity, tables.QUANTITIES)
        return tables.strata_table(self._effects, tables.QUANTITIES[quantity], level)

    def total(self, areas: dict[Any, float] | pd.Series, *, level: float = LEVEL) -> pd.DataFrame:
        """Return the sum over strata of area times biomass.

        Parameters
        ----------
        areas : dict or pandas.Series
            For every stratum, in the unit of effort. An area of 0 leaves a stratum out.
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            One row, with the columns of `strata` and ``cv``.
        """
        return tables.total_table(self._effects, areas, level)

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

        Returns
        -------
        pandas.DataFrame
            The zeros, then a row per bin: its ``left`` and ``right`` ends, the ``observed`` and
            ``expected`` numbers of tows, and the simulations' ``lower`` and ``upper`` limits.
        """
        normal_quantile(level)
        rng, n = self._generator(seed), check_count("n", n)

        def simulate(count: int) -> np.ndarray:
            if random_effects == "keep":
                states = drawn_states(self.structure, self._drawn, count, rng)
                return simulate_at(self.structure, self.structure.training, states, rng)
            return self.simulate(count, int(rng.integers(2**31)), random_effects=random_effects)

        discrete = self._effects.survey.discrete
        return checks.catch_histogram(self.structure.y, simulate, bins, n, level, discrete)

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
        """
        structure, theta = self.structure, np.exp(self.result.point[:4])
        least, strata = check_count("min_positive", min_positive), tables.strata_labels(structure)
        return checks.pp_points(structure, self._effects.survey, theta, strata, least)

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
        """
        if self.method not in ("mle", "mcem") or not self.converged:
            raise InputError("Confidence ellipsoids need a converged fit by 'mle' or 'mcem'.")
        summary, gaussian = self.result.summary, self.result.gaussian
        assert gaussian is not None
        names = list(dict.fromkeys(parameters or summary.index))
        for name in names:
            check_choice("free parameter", name, summary.index)
            if summary.at[name, "se"] == np.inf:
                raise InputError(f"{name} ran to its limit, so it has no ellipsoid. See check().")
        wanted = np.ravel(levels).tolist()
        for level in wanted:
            normal_quantile(level)
        key = (check_count("n", n, 19), None if seed is None else check_seed(seed))
        if key not in self._refits:
            rng = self._generator(seed)
            self._refits[key] = ellipsoids.refit(self.structure, self.result.point, n, rng)
        chosen = [self.structure.names.index(name) for name in names]
        table = ellipsoids.radii(self._refits[key], chosen, np.array(wanted))
        if np.isinf(table["calibrated"]).any():
            warn(
                f"{n:,} simulations, of which {self._refits[key].failed} failed to converge, are "
                "too few to calibrate every level. Raise `n`."
            )
        root, centre = gaussian.factor[chosen], self.result.point[chosen].tolist()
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

        Returns
        -------
        pandas.DataFrame
            By region (``asymptotic``, ``calibrated``) and point, a column for each parameter. The
            regions are ellipses on logarithmic axes.
        """
        normal_quantile(level)
        if len(set(pair)) != 2:
            raise InputError(f"`pair` must name two parameters, such as ('c', 'd'), not {pair!r}.")
        table = self.ellipsoids(pair, level, n, seed)
        shape = np.array(table.attrs["centre"]), np.array(table.attrs["covariance"])
        outlines = {
            region: pd.DataFrame(
                ellipsoids.outline(*shape, table[region].iloc[0]), columns=table.attrs["parameters"]
            )
            for region in ("asymptotic", "calibrated")
        }
        return pd.concat(outlines, names=["region", "point"])

    def importance_weights(self) -> pd.DataFrame:
        """Return, for ``"mcem"``, each stratum's ``particles`` and their ``effective`` number."""
        if self.method != "mcem":
            raise InputError("Only a fit by 'mcem' has importance weights.")
        info = self.result.info
        columns = {"particles": info["particles"], "effective": info["effective_particles"]}
        return pd.DataFrame(columns, tables.strata_labels(self.structure))

    def _index(self, by: str, **options: Any) -> Index:
        return tables.strata_index(self._effects, by, **options)

    @property
    def _drawn(self) -> Result:
        return self._effects.drawn

    def __repr__(self) -> str:
        if self.method != "mcem":
            return super().__repr__()
        info = self.result.info
        return (
            f"{super().__repr__()}\n{info['steps']:,} EM steps. Of {info['particles']:,} particles "
            f"a stratum, at least {min(info['effective_particles']):,.0f} are effective."
        )
