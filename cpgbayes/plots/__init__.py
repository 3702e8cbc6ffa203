"""Plots. Each function returns a Matplotlib figure, to show in a notebook or keep with `savefig`.

Where a function takes `fits`, give one fit, a list, or a dict whose keys become the legend.

Examples
--------
The plots' examples share this simulated survey and its fit.

>>> import cpgbayes as cpg
>>> tows = cpg.datasets.survey(tows=300, years=4)
>>> cells = cpg.datasets.survey_grid()
>>> formula = "catch_kg ~ C(year) + s(depth, k=4) + (1|region:year) + offset(log(swept_km2))"
>>> fit = cpg.glmm(formula, tows).fit("mle", seed=1)
>>> figure = cpg.plots.index(fit, "year")

``figure.savefig("index.png")`` then writes it to a file.
"""

from cpgbayes.plots.compositions import composition
from cpgbayes.plots.curves import effect, mean_variance, profile, taylor
from cpgbayes.plots.effects import cell_effects, random_effects
from cpgbayes.plots.indices import index, nominal, steps
from cpgbayes.plots.influence_plots import cdi, coverage, influence
from cpgbayes.plots.leaks import catch_histogram, ellipses, pp, strata
from cpgbayes.plots.maps import centre_of_gravity, map
from cpgbayes.plots.mesh_refits import mesh_sensitivity
from cpgbayes.plots.meshes import mesh
from cpgbayes.plots.posterior import calibration, comparison, convergence
from cpgbayes.plots.replicates import predictive, rootogram
from cpgbayes.plots.residual_plots import envelope, residuals
from cpgbayes.plots.retrospectives import retrospective

__all__ = [
    "calibration",
    "catch_histogram",
    "cdi",
    "cell_effects",
    "centre_of_gravity",
    "comparison",
    "composition",
    "convergence",
    "coverage",
    "effect",
    "ellipses",
    "envelope",
    "index",
    "influence",
    "map",
    "mean_variance",
    "mesh",
    "mesh_sensitivity",
    "nominal",
    "pp",
    "predictive",
    "profile",
    "random_effects",
    "residuals",
    "retrospective",
    "rootogram",
    "steps",
    "strata",
    "taylor",
]
