"""The sections of a report on smooths, time series, and where the stock is."""

import pandas as pd

from cpgbayes import plots
from cpgbayes.analysis.curves.terms import curved_terms
from cpgbayes.analysis.indices.distribution import CANNOT_MOVE, is_unchanging
from cpgbayes.analysis.records import levels_of
from cpgbayes.analysis.space import fields_by_name, fields_of, positions_in
from cpgbayes.errors import listing
from cpgbayes.formulas.factors import level_label
from cpgbayes.plots.maps import surface_map
from cpgbayes.reporting.blocks import Blocks, Paragraph, figure, table
from cpgbayes.reporting.fitted_analysis import FittedAnalysis
from cpgbayes.terms import SpatialTerm

_MOST_CURVES = 8


def maps(analysis: FittedAnalysis) -> Blocks:
    """Density and its uncertainty."""
    if (surface := analysis.surface) is None:
        return
    fit = analysis.main
    caption = (
        f"Expected {surface.subject} in each cell; {fit.label}. On a log scale, all cells "
        "below a thousandth of the top share the lowest colour."
    )
    for name, level in surface.held.items():
        caption += f" These are for {name} {level_label(level)}, the last that was surveyed."
    if fit.result.draws is None:
        caption += (
            " The fields are at their modes, so the cells add up to less than a corrected index."
        )
    yield figure(surface_map(fit, surface, "density"), caption)
    caption = (
        "Each cell's coefficient of variation, which is high where the survey says little. Any "
        "spots come from the vertices of the mesh, and not from the stock."
    )
    yield figure(surface_map(fit, surface, "cv"), caption)


def distribution(analysis: FittedAnalysis) -> Blocks:
    """The centre of gravity and the effective area occupied."""
    if not analysis.distribution:
        return
    plot = plots.centre_of_gravity(analysis.main, str(analysis.by), **analysis.grid_options)
    caption = (
        "Where the stock is centred, and how widely it is spread. "
        f"{analysis.main.label}, with 95% intervals. Any warning on the index holds for these too."
    )
    centre, area = analysis.distribution.values()
    if is_unchanging(area):
        caption += f" {CANNOT_MOVE}"
    yield figure(plot, caption)
    parts = {name: centre.xs(name) for name in centre.index.unique("coordinate")}
    parts["area"] = area
    wide = {}
    for name, part in parts.items():
        wide[name] = part["estimate"].to_numpy()
        wide[f"{name}_se"] = part["se"].to_numpy()
    caption = (
        "The centre is the mean position, weighted by density times area. The effective area is "
        "the total over the density at which the average animal lives; it shrinks as the stock "
        "bunches."
    )
    yield table(pd.DataFrame(wide, area.index), caption)


def other_meshes(analysis: FittedAnalysis) -> Blocks:
    """The index on each mesh and how far it moves, if other meshes were tried."""
    if (refits := analysis.mesh_sensitivity) is None:
        return
    caption = (
        "The index refitted on other meshes. The bands are its interval on the model's own mesh, "
        "and one of its standard errors."
    )
    yield figure(plots.mesh_sensitivity(refits), caption)
    yield table(refits.summary)


def curves(analysis: FittedAnalysis) -> Blocks:
    """Each smooth and time series."""
    edf = analysis.main.summary().attrs.get("edf", {})
    for name, terms in list(curved_terms(analysis.main.structure).items())[:_MOST_CURVES]:
        caption = f"The fitted curve of {name}, on the scale of the link (usually the log)."
        if values := [f"{edf[term.name]:.1f}" for term in terms if term.name in edf]:
            caption += f" Effective degrees of freedom: {', '.join(values)}."
        yield figure(plots.effect(analysis.fits, name), caption)


def fields(analysis: FittedAnalysis) -> Blocks:
    """The mesh with the data, each field, and the residuals in space."""
    fit = analysis.main
    if not (terms := fields_of(fit.structure)):
        return
    names, points = positions_in(fit.structure, fit.structure.table)
    space = terms[0].space
    caption = (
        f"The mesh and the records. Among them its edges are about {space.resolution:.3g} long. "
        "That should be well under the fields' range, or the index may change on a finer mesh."
    )
    yield figure(plots.mesh(space.mesh, pd.DataFrame(points, columns=names), *names), caption)
    if analysis.surface is None:
        yield Paragraph("With an index over a grid of cells, the report maps the fields too.")
    else:
        for name, (term, *_) in fields_by_name(fit.structure).items():
            yield from _field_map(analysis, name, term)
    caption = (
        "Quantile residuals. Patches of one colour are pattern that the model misses; a finer mesh "
        "or another covariate may catch it."
    )
    if analysis.summed_columns:
        caption += f" Each tow shows its largest, of any {' and '.join(analysis.summed_columns)}."
    yield figure(plots.map(fit, None, analysis.by, "residuals"), caption)


def _field_map(analysis: FittedAnalysis, name: str, term: SpatialTerm) -> Blocks:
    """One field at each time or, if it has categories, in each of those at the last time."""
    fit = analysis.main
    caption = f"What {name} adds to the other terms, on the scale of the link."
    if term.categories is None:
        levels = analysis.options.get("levels")
        yield figure(plots.map(fit, analysis.cells, analysis.by, name, levels=levels), caption)
        return
    by = term.categories.node.columns[0]
    others = [column for column in term.variables if column not in (by, *term.space.columns)]
    at = {column: levels_of(fit.structure, column).tolist()[-1] for column in others}
    if at:
        held = listing(f"{column} {level_label(value)}" for column, value in at.items())
        caption += f" These are for {held}."
    cells = analysis.cells[list(term.space.columns)].drop_duplicates()
    yield figure(plots.map(fit, cells, by, name, at=at), caption)
