"""Refits on coarser and finer meshes, to see how far an index depends on its mesh."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpgbayes import meshes
from cpgbayes.analysis.comparison.refitting import Refitter, bare_table, plan_refits, try_index
from cpgbayes.analysis.describe import described, plain_labels
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.indices.options import Weights
from cpgbayes.analysis.space import fields_of, positions_in
from cpgbayes.analysis.specification import ModelLike, Specification, as_specification, specify
from cpgbayes.description import Structure
from cpgbayes.errors import InputError
from cpgbayes.findings import Finding, note, warn, warning
from cpgbayes.formulas.columns import as_table
from cpgbayes.formulas.factors import level_label
from cpgbayes.inference.result import LEVEL, Result, normal_quantile
from cpgbayes.meshes.building import LEAST_VERTICES, MOST_VERTICES
from cpgbayes.parallel import Failure, run_tasks, task_seed
from cpgbayes.terms.space import MESH

# By default: these multiples of the model's own number of vertices.
_MULTIPLES = (0.5, 2.0)
# A finer mesh that moves a value by more standard errors than this has changed the answer.
_LARGE_SHIFT = 1.0


@dataclass(frozen=True)
class MeshSensitivity:
    """What `mesh_sensitivity` found. Each mesh is known by its number of vertices.

    Attributes
    ----------
    summary : pandas.DataFrame
        By mesh: its ``edge`` among the data, the fit's ``loglik``, and the ``change`` and ``shift``
        of the value that moved by most standard errors, with ``where`` that is.
    index : pandas.DataFrame
        Each mesh's index, as from `Fit.index`. Its ``change`` from the index on the model's own
        mesh is relative, and its ``shift`` is in that index's standard errors.
    own : int
        The model's own mesh.
    meshes : dict of Mesh
        To go on with one, pass it to ``model.update(mesh=...)``.
    failures : dict of str
        What went wrong with each mesh that is missing from `index`.
    findings : tuple of Finding
        What is doubtful; empty if a finer mesh was fitted and gave much the same index.
    """

    summary: pd.DataFrame
    index: pd.DataFrame
    own: int
    meshes: dict[int, meshes.Mesh]
    failures: dict[int, str]
    findings: tuple[Finding, ...]

    def __repr__(self) -> str:
        return repr(self.summary)


class _Refit(NamedTuple):
    """The index on one mesh, with that fit's log-likelihood and its warnings."""

    index: pd.DataFrame
    loglik: float | None
    warnings: list[Finding]


def mesh_sensitivity(
    model: ModelLike,
    by: str,
    *,
    grid: pd.DataFrame | None = None,
    weights: Weights = None,
    vertices: int | Iterable[int] | None = None,
    method: str | None = None,
    seed: int = 0,
    level: float = LEVEL,
    workers: int | None = None,
    client: Any = None,
    progressbar: bool = True,
    **options: object,
) -> MeshSensitivity:
    """Refit on coarser and finer meshes, and say how far the index moves.

    An index's standard error takes the mesh as given, so it leaves this out.

    Parameters
    ----------
    model : Model or Fit
        With a spatial field. A fit stands for its own mesh, unless another method or its options
        are given.
    by : str
        The column to index by, usually the year.
    grid, weights
        As in `Fit.index`. A grid is needed, since without one an index leaves the fields out.
    vertices : int or list of int, optional
        About how many vertices each other mesh has. By default half and twice the model's own.
    method : str, optional
        By default a fit's own, and ``"mle"`` for a model.
    seed : int, default 0
        For the refits.
    level : float, default 0.95
        Of the intervals.
    workers, client, progressbar
        As in `fit_many`.
    **options
        For `Fit.index` and `Model.fit`.

    Returns
    -------
    MeshSensitivity
        Printing it shows its ``summary``, and `plots.mesh_sensitivity` draws it.

    Warns
    -----
    FitWarning
        If a finer mesh moves the index by over one standard error, or a refit fails or is doubtful.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> tows = cpg.datasets.survey(tows=300, years=2)  # simulated
    >>> model = cpg.glmm("catch_kg ~ C(year) + field(X, Y) + offset(log(swept_km2))", tows)
    >>> cells = cpg.datasets.survey_grid()
    >>> found = cpg.mesh_sensitivity(model, "year", grid=cells, weights="km2", workers=1)
    >>> list(found.summary.columns)
    ['edge', 'loglik', 'change', 'shift', 'where']
    """
    specification = as_specification(model)
    structure = specification.structure
    plan = plan_refits(model, method, options)
    index_options = {**plan.other_options, "grid": as_table(grid), "weights": weights}
    normal_quantile(level)  # refuses a bad level
    all_meshes = choose_meshes(structure, by, vertices, index_options)
    space = fields_of(structure)[0].space
    original = len(space.mesh.vertices)

    study = _MeshStudy(specification, by, plan.refitter, index_options, level)
    tasks = {}
    # The finest takes longest, so it starts first.
    for size in sorted(all_meshes, reverse=True):
        mesh = None if size == original else all_meshes[size]
        known = plan.known if size == original else None
        tasks[size] = partial(study.refit, mesh, task_seed(seed, size), known)
    outcomes = dict(sorted(run_tasks(tasks, "Meshes", workers, client, progressbar)))
    if isinstance(outcomes[original], Failure):
        raise InputError(f"There is no index on the model's own mesh. {outcomes[original]}")

    sensitivity = _compare(outcomes, all_meshes, original, space.positions)
    for finding in sensitivity.findings:
        warn(finding)
    return sensitivity


def choose_meshes(
    structure: Structure,
    by: str,
    vertices: int | Iterable[int] | None,
    index_options: Mapping[str, object],
) -> dict[int, meshes.Mesh]:
    """Return the model's mesh and the others, by size. Refuse first what no refit could do."""
    fields = fields_of(structure)
    if not fields:
        raise InputError("The model has no term such as field(X, Y), so it has no mesh to vary.")
    space = fields[0].space
    grid = index_options.get("grid")
    if not isinstance(grid, pd.DataFrame) or not set(space.columns) <= set(grid.columns):
        raise InputError(
            "The mesh's effect on an index shows only over a grid of cells with their positions. "
            f"Give a grid that has {' and '.join(space.columns)}, and its areas as weights."
        )
    try_index(structure, by, index_options)
    cells = positions_in(structure, grid.dropna(subset=list(space.columns))).points
    cells = cells[_is_on(space.mesh, cells)]

    original = len(space.mesh.vertices)
    chosen = {original: space.mesh}
    for size in _sizes(vertices, original):
        mesh = meshes.build_mesh(space.positions, space.crs, vertices=size)
        if not _is_on(mesh, cells).all():
            # The model's own mesh was made to reach cells far from any row, so this one must.
            mesh = meshes.build_mesh(np.vstack([space.positions, cells]), space.crs, vertices=size)
        chosen.setdefault(len(mesh.vertices), replace(mesh, barrier=space.mesh.barrier))
    if len(chosen) == 1:
        raise InputError(
            f"The model's own mesh has {original:,} vertices. Ask for other `vertices`."
        )
    return dict(sorted(chosen.items()))


def _is_on(mesh: meshes.Mesh, points: np.ndarray) -> np.ndarray:
    _, _, is_inside = meshes.locate(mesh, points)
    return is_inside


def _sizes(vertices: int | Iterable[int] | None, original: int) -> list[int]:
    if vertices is None:
        wanted = np.clip(np.multiply(_MULTIPLES, original), LEAST_VERTICES, MOST_VERTICES)
        return wanted.round().astype(int).tolist()
    if isinstance(vertices, Iterable) and not isinstance(vertices, str):
        return list(vertices)
    return [vertices]


@dataclass(frozen=True)
class _MeshStudy:
    """All that a worker needs to fit the model on one mesh, and take its index."""

    model: Specification
    by: str
    refitter: Refitter
    index_options: dict[str, Any]
    level: float

    def refit(self, mesh: meshes.Mesh | None, seed: int, known: Result | None) -> _Refit:
        """Fit on a mesh, by default the model's own, unless the result is `known`."""
        model = self.model if mesh is None else _on_mesh(self.model, mesh)
        result = known or self.refitter.fit(model.structure, seed)
        warnings = [finding for finding in result.findings if finding.is_warning]
        if not result.is_usable:
            raise InputError(warnings[0].message if warnings else "The fit did not converge.")
        index = Fitted(model, result).computed_index(self.by, **self.index_options)
        warnings += [finding for finding in index.findings if finding.is_warning]
        return _Refit(bare_table(index, self.level), result.loglik, warnings)


def _on_mesh(model: Specification, mesh: meshes.Mesh) -> Specification:
    """Return the same model, with the same bases for its smooths, on another mesh."""
    bases = {
        slot: {label: arrays for label, arrays in learnt.items() if label != MESH}
        for slot, learnt in model.structure.learnt().items()
    }
    return specify(model.recipe.changed(mesh=mesh), model.structure.table, bases)


def _compare(
    outcomes: Mapping[int, _Refit | Failure],
    all_meshes: dict[int, meshes.Mesh],
    original: int,
    positions: np.ndarray,
) -> MeshSensitivity:
    """Set each mesh's index against that on the `original`, which is the model's own."""
    refits = {size: x for size, x in outcomes.items() if isinstance(x, _Refit)}
    failures = {size: str(x) for size, x in outcomes.items() if isinstance(x, Failure)}
    base = refits[original].index
    tables = {size: _with_changes(refit.index, base) for size, refit in refits.items()}

    rows: dict[int, dict[str, object]] = {}
    for size, mesh in all_meshes.items():
        rows[size] = {"edge": meshes.resolution(mesh, positions)}
        if size in refits:
            rows[size]["loglik"] = refits[size].loglik or np.nan
            if size != original:
                rows[size] |= _largest_move(tables[size])
    columns = ["edge", "loglik", "change", "shift", "where"]
    summary = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="vertices"), columns)
    summary["where"] = summary["where"].fillna("")

    # A coarser mesh is no evidence either way.
    finer = summary[summary["edge"] < summary.at[original, "edge"]].dropna(subset="shift")
    findings = _judge_finer(finer, original, str(base.index.names[-1]))
    words = [
        f"The model's own mesh has {original:,} vertices. For each other, the value of the index "
        "that moves most is given, with its relative change and its shift in standard errors."
    ]
    if not findings:
        largest = finer["shift"].abs().max()
        words.append(f"No finer mesh moves the index by over {largest:.2f} standard errors.")
    findings += _refit_findings(refits, failures, original)

    index = described(pd.concat(tables, names=["vertices"]), **base.attrs)
    summary = described(summary, "\n".join([*words, *map(str, findings)]))
    return MeshSensitivity(summary, index, original, all_meshes, failures, tuple(findings))


def _with_changes(index: pd.DataFrame, base: pd.DataFrame) -> pd.DataFrame:
    """Add the relative ``change`` from the base, and the ``shift`` in its standard errors."""
    # A base year has no error, and a year with no catch may have no bound.
    is_measured = (base["se"] > 0) & np.isfinite(base["se"]) & np.isfinite(base["upper"])
    difference = (index["estimate"] - base["estimate"]).where(is_measured)
    return index.assign(change=difference / base["estimate"].abs(), shift=difference / base["se"])


def _largest_move(table: pd.DataFrame) -> dict[str, object]:
    if table["shift"].isna().all():
        return {}
    position = int(np.nanargmax(table["shift"].abs()))
    row = table.iloc[position]
    where = level_label(plain_labels(table.index)[position])
    return {"change": row["change"], "shift": row["shift"], "where": where}


def _judge_finer(finer: pd.DataFrame, original: int, by: str) -> list[Finding]:
    """Return a finding if there is no finer mesh in the summary, or if one moves the index."""
    if finer.empty:
        message = "No finer mesh gave an index to compare, so the model's own may be too coarse."
        advice = f"Ask for one, as with vertices=[{2 * original}]."
        return [note("no-finer-mesh", message, advice, vertices=original)]
    size = finer["shift"].abs().idxmax()
    change, shift, where = finer.loc[size, ["change", "shift", "where"]]
    if abs(shift) <= _LARGE_SHIFT:
        return []
    message = (
        f"The index depends on the mesh. With {size:,} vertices in place of {original:,}, {by} "
        f"{where} {'rises' if shift > 0 else 'falls'} by {abs(change):.0%}, which is "
        f"{abs(shift):.1f} standard errors. The intervals leave that out."
    )
    advice = "Use the finer mesh, and check it in turn, unless a series must keep its old one."
    details = {"vertices": size, "level": where, "change": change, "shift": shift}
    return [warning("index-depends-on-mesh", message, advice, **details)]


def _refit_findings(
    refits: Mapping[int, _Refit], failures: Mapping[int, str], original: int
) -> list[Finding]:
    """Return the failures, and each kind of warning that the fit on the model's own mesh lacks."""
    findings = []
    for size, reason in failures.items():
        message = f"The fit with {size:,} vertices failed. {reason}"
        findings.append(warning("mesh-refit-failed", message, vertices=size, reason=reason))
    usual_topics = {finding.topic for finding in refits[original].warnings}
    for size, refit in refits.items():
        for finding in refit.warnings:
            if size == original or finding.topic not in usual_topics:
                findings.append(finding.prefixed(f"With {size:,} vertices: "))
    return findings
