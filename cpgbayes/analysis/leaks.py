"""The tables of Etienne et al., which only RLOL and RDLOL have. `Fit` documents the arguments."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.checks.drawn import drawn_states
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.prediction.simulate import simulate as simulate_at
from cpgbayes.analysis.strata import checks, ellipsoids, tables
from cpgbayes.errors import InputError, check_choice, check_count, check_seed
from cpgbayes.findings import warn
from cpgbayes.inference.result import LEVEL, normal_quantile


class LeaksTables:
    """The paper's tables of one fit; a fit of any other model is refused."""

    def __init__(self, fit: Fitted) -> None:
        if fit.strata is None:
            raise InputError(
                "This is for fits of rlol and rdlol. For another model's strata or total, use "
                "index() with `stratum` and `areas`; to check it, use predictive_check()."
            )
        self.fit, self.structure, self.result = fit, fit.structure, fit.result
        self._effects = fit.strata

    def strata(self, quantity: str | None = None, *, level: float = LEVEL) -> pd.DataFrame:
        """Describe every stratum, the empty ones too."""
        if quantity is None:
            parts = {name: self.strata(name, level=level) for name in tables.QUANTITIES}
            return pd.concat(parts, names=["quantity"])
        check_choice("quantity", quantity, tables.QUANTITIES)
        return tables.strata_table(self._effects, tables.QUANTITIES[quantity], level)

    def total(self, areas: dict[Any, float] | pd.Series, *, level: float = LEVEL) -> pd.DataFrame:
        """Return the sum over strata of area times biomass."""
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
        """Compare the number of zeros and the histogram of catches with simulated surveys."""
        normal_quantile(level)
        rng, n = self.fit.generator(seed), check_count("n", n)

        def simulate(count: int) -> np.ndarray:
            if random_effects == "keep":
                states = drawn_states(self.structure, self.fit.drawn, count, rng)
                return simulate_at(self.structure, self.structure.training, states, rng)
            return self.fit.simulate(count, int(rng.integers(2**31)), random_effects=random_effects)

        discrete = self._effects.survey.discrete
        return checks.catch_histogram(self.structure.y, simulate, bins, n, level, discrete)

    def pp_points(self, min_positive: int = 2) -> pd.DataFrame:
        """Return the points of pp-plots that check the gamma and beta laws of the effects."""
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
        """Size confidence ellipsoids by theory and by simulation."""
        if self.fit.method not in ("mle", "mcem") or not self.fit.converged:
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
        refits = self._effects.refits
        if key not in refits:
            rng = self.fit.generator(seed)
            refits[key] = ellipsoids.refit(self.structure, self.result.point, n, rng)
        chosen = [self.structure.names.index(name) for name in names]
        table = ellipsoids.radii(refits[key], chosen, np.array(wanted))
        if np.isinf(table["calibrated"]).any():
            warn(
                f"{n:,} simulations, of which {refits[key].failed} failed to converge, are "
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
        """Return outlines of the joint confidence regions of two parameters; see `ellipsoids`."""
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
        if self.fit.method != "mcem":
            raise InputError("Only a fit by 'mcem' has importance weights.")
        info = self.result.info
        columns = {"particles": info["particles"], "effective": info["effective_particles"]}
        return pd.DataFrame(columns, tables.strata_labels(self.structure))
