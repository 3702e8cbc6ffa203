"""The sections of a report on smooths, time series, and where the stock is."""

import pandas as pd

from cpgbayes import plots
from cpgbayes.analysis.curves.terms import curved_terms
from cpgbayes.analysis.space import fields_of, positions_in
from cpgbayes.plots.maps import surface_map
from cpgbayes.reporting.blocks import Block, figure, table
from cpgbayes.reporting.sections import Blocks
from cpgbayes.reporting.subject import Subject

_MOST_CURVES = 8


def maps(subject: Subject) -> Blocks:
    """Density and its uncertainty."""
    if (surface := subject.surface) is None:
        return
    fit = subject.main
    caption = f"{fit.label}. A log scale stops three powers of ten below its top."
    if fit.result.draws is None:
        caption += (
            " The fields are at their modes, so the cells add up to less than a corrected index."
        )
    yield figure(surface_map(fit, surface, "density"), caption)
    caption = "Each cell's coefficient of variation. Spots are the vertices of the mesh."
    yield figure(surface_map(fit, surface, "cv"), caption)


def distribution(subject: Subject) -> Blocks:
    """The centre of gravity and the effective area occupied."""
    if not subject.distribution:
        return
    plot = plots.centre_of_gravity(subject.main, str(subject.by), **subject.over_grid)
    yield figure(plot, f"{subject.main.label}, with 95% intervals.")
    centre, area = subject.distribution.values()
    columns = {name: centre.xs(name) for name in centre.index.unique("coordinate")} | {"area": area}
    wide = {
        f"{name}{end}": x[key].to_numpy()
        for name, x in columns.items()
        for key, end in (("estimate", ""), ("se", "_se"))
    }
    caption = (
        "The centre is the mean position, weighted by density times area. The effective area would "
        "hold the total at the density that its average unit lives in."
    )
    yield table(pd.DataFrame(wide, area.index), caption)


def curves(subject: Subject) -> Blocks:
    """Each smooth and time series."""
    freedom = subject.main.summary().attrs.get("edf", {})
    for name, terms in list(curved_terms(subject.main.structure).items())[:_MOST_CURVES]:
        caption = f"What {name} adds to its linear predictor."
        if own := [f"{freedom[x.name]:.1f}" for x in terms if x.name in freedom]:
            caption += f" Effective degrees of freedom: {', '.join(own)}."
        yield figure(plots.effect(subject.fits, name), caption)


def fields(subject: Subject) -> Blocks:
    """The mesh with the data, each field, and the residuals in space."""
    fit = subject.main
    if not (terms := fields_of(fit.structure)):
        return
    names, points = positions_in(fit.structure, fit.structure.table)
    space = terms[0].space
    caption = (
        f"Among the data its edges are about {space.resolution:.3g} long, "
        "which should be well under the fields' range."
    )
    yield figure(plots.mesh(space.mesh, pd.DataFrame(points, columns=names), *names), caption)
    if subject.surface is None:
        yield Block("text", "With an index over a grid of cells, the report maps the fields too.")
    for term in terms if subject.surface is not None else ():
        grid, levels = subject.cells, subject.options.get("levels")
        plot = plots.map(fit, grid, subject.by, term.name, levels=levels)
        yield figure(plot, f"The effects of {term.name}, on the scale of its linear predictor.")
    caption = "Quantile residuals. Patches of one colour are pattern that the model misses."
    yield figure(plots.map(fit, None, subject.by, "residuals"), caption)
