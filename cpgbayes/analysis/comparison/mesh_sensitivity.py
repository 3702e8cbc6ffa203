"""Refits on coarser and finer meshes, to see how far an index depends on its mesh."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpgbayes import meshes
from cpgbayes.analysis.comparison.refitting import plan_refits
from cpgbayes.analysis.describe import described, plain_labels
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.indices.standardise import index_at
from cpgbayes.analysis.space import fields_of, positions_in
from cpgbayes.analysis.specification import ModelLike, Specification, as_specification, specify
from cpgbayes.description import Structure
from cpgbayes.errors import InputError
from cpgbayes.findings import Finding, held_findings, warn
from cpgbayes.formulas.columns import as_table
from cpgbayes.formulas.factors import level_label
from cpgbayes.inference.methods import run_quietly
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
    doubts: list[Finding]


def mesh_sensitivity(
    model: ModelLike,
    by: str,
    *,
    grid: pd.DataFrame | None = None,
    weights: Any = None,
    vertices: int | Iterable[int] | None = None,
    method: str | None = None,
    seed: int = 0,
    level: float = LEVEL,
    workers: int | None = None,
    client: Any = None,
    progressbar: bool = True,
    **options: Any,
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
    level : float, default 0.95
    workers, client, progressbar
        As in `fit_many`.
    **options
        For `Fit.index` and `Model.fit`.

    Returns
    -------
    MeshSensitivity
        With ``summary``, ``index``, ``meshes`` and ``findings``; `plots.mesh_sensitivity` draws it.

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
    method, _, fitting, options, known = plan_refits(model, method, options)
    indexing = {**options, "grid": as_table(grid), "weights": weights}
    normal_quantile(level)
    all_meshes = choose_meshes(structure, by, vertices, indexing)
    own = len(fields_of(structure)[0].space.mesh.vertices)

    study = _Study(specification, by, method, fitting, indexing, level)
    tasks = {}
    # The finest takes longest, so it starts first.
    for count in sorted(all_meshes, reverse=True):
        mesh = None if count == own else all_meshes[count]
        result = known if count == own else None
        tasks[count] = partial(study.refit, mesh, task_seed(seed, count), result)
    outcomes = dict(sorted(run_tasks(tasks, "Meshes", workers, client, progressbar)))
    if isinstance(outcomes[own], Failure):
        raise InputError(f"There is no index on the model's own mesh. {outcomes[own]}")
    found = _compare(outcomes, all_meshes, own, fields_of(structure)[0].space.positions)
    for finding in found.findings:
        warn(finding)
    return found


def choose_meshes(
    structure: Structure, by: str, vertices: int | Iterable[int] | None, indexing: Mapping[str, Any]
) -> dict[int, meshes.Mesh]:
    """Return the model's mesh and the others, by size. Refuse first what no refit could do."""
    fields = fields_of(structure)
    if not fields:
        raise InputError("The model has no term such as field(X, Y), so it has no mesh to vary.")
    space = fields[0].space
    grid = indexing.get("grid")
    if grid is None or not set(space.columns) <= set(getattr(grid, "columns", ())):
        raise InputError(
            "The mesh's effect on an index shows only over a grid of cells with their positions. "
            f"Give a grid that has {' and '.join(space.columns)}, and its areas as weights."
        )
    start = np.r_[structure.start, np.zeros(structure.size - len(structure.parameters))]
    with held_findings():
        index_at(structure, start, by, indexing)
    placed = grid.dropna(subset=list(space.columns))
    cells = positions_in(structure, placed).points
    cells = cells[meshes.locate(space.mesh, cells)[2]]

    own = len(space.mesh.vertices)
    chosen = {own: space.mesh}
    for count in _counts(vertices, own):
        mesh = meshes.build_mesh(space.positions, space.crs, vertices=count)
        if not meshes.locate(mesh, cells)[2].all():
            # The model's own mesh was made to reach cells far from any row, so this one must.
            mesh = meshes.build_mesh(np.vstack([space.positions, cells]), space.crs, vertices=count)
        chosen.setdefault(len(mesh.vertices), mesh)
    if len(chosen) == 1:
        raise InputError(f"The model's own mesh has {own:,} vertices. Ask for other `vertices`.")
    return dict(sorted(chosen.items()))


def _counts(vertices: int | Iterable[int] | None, own: int) -> list[int]:
    if vertices is None:
        wanted = np.clip(np.multiply(_MULTIPLES, own), LEAST_VERTICES, MOST_VERTICES)
        return wanted.round().astype(int).tolist()
    if isinstance(vertices, Iterable) and not isinstance(vertices, str):
        return list(vertices)
    return [vertices]


@dataclass(frozen=True)
class _Study:
    """All that a worker needs: the options for the fit, and those for its index."""

    model: Specification
    by: str
    method: str
    fitting: dict[str, Any]
    indexing: dict[str, Any]
    level: float

    def refit(self, mesh: meshes.Mesh | None, seed: int, result: Result | None) -> _Refit:
        """Fit on a mesh, by default the model's own, unless the `result` is known."""
        model = self.model if mesh is None else _on_mesh(self.model, mesh)
        result = result or run_quietly(model.structure, self.method, seed, self.fitting)
        doubts = [finding for finding in result.findings if finding.severity == "warning"]
        if not result.is_usable:
            raise InputError(doubts[0].message if doubts else "The fit did not converge.")
        index = Fitted(model, result).computed_index(self.by, **self.indexing)
        doubts += [finding for finding in index.findings if finding.severity == "warning"]
        table = pd.DataFrame(index.table(self.level))
        table.attrs = {"description": index.meaning, "relative": index.is_relative}
        return _Refit(table, result.loglik, doubts)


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
    own: int,
    positions: np.ndarray,
) -> MeshSensitivity:
    """Set each mesh's index against that on the model's own."""
    refits = {count: x for count, x in outcomes.items() if isinstance(x, _Refit)}
    failures = {count: str(x) for count, x in outcomes.items() if isinstance(x, Failure)}
    base = refits[own].index
    # A base year has no error, and a year with no catch may have no bound.
    is_measured = (base["se"] > 0) & np.isfinite(base["se"]) & np.isfinite(base["upper"])
    tables = {}
    rows = {}
    for count, mesh in all_meshes.items():
        rows[count] = {"edge": meshes.resolution(mesh, positions)}
        if count not in refits:
            continue
        table = refits[count].index.copy()
        difference = (table["estimate"] - base["estimate"]).where(is_measured)
        table["change"] = difference / base["estimate"].abs()
        table["shift"] = difference / base["se"]
        tables[count] = table
        rows[count]["loglik"] = refits[count].loglik or np.nan
        if count != own and is_measured.any():
            rows[count] |= _largest_move(table)
    columns = ["edge", "loglik", "change", "shift", "where"]
    summary = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="vertices"), columns)
    summary["where"] = summary["where"].fillna("")

    verdict, finding = _verdict(summary, own, str(base.index.names[-1]))
    findings = [*filter(None, [finding]), *_refit_findings(refits, failures, own)]
    words = [
        f"The model's own mesh has {own:,} vertices. For each other, the value of the index that "
        "moves most is given, with its relative change and its shift in standard errors.",
        *filter(None, [verdict]),
        *map(str, findings),
    ]
    index = described(pd.concat(tables, names=["vertices"]), **base.attrs)
    summary = described(summary, "\n".join(words))
    return MeshSensitivity(summary, index, own, all_meshes, failures, tuple(findings))


def _largest_move(table: pd.DataFrame) -> dict[str, Any]:
    place = int(np.nanargmax(table["shift"].abs()))
    row = table.iloc[place]
    where = level_label(plain_labels(table.index)[place])
    return {"change": row["change"], "shift": row["shift"], "where": where}


def _verdict(summary: pd.DataFrame, own: int, by: str) -> tuple[str, Finding | None]:
    """Return a reassuring sentence, or else a finding. A coarser mesh is no evidence either way."""
    finer = summary[summary["edge"] < summary.at[own, "edge"]].dropna(subset="shift")
    if finer.empty:
        message = "No finer mesh gave an index to compare, so the model's own may be too coarse."
        advice = f"Ask for one, as with vertices=[{2 * own}]."
        return "", Finding("note", "mesh", message, advice)
    count = finer["shift"].abs().idxmax()
    change, shift, where = finer.loc[count, ["change", "shift", "where"]]
    if abs(shift) <= _LARGE_SHIFT:
        return f"No finer mesh moves the index by over {abs(shift):.2f} standard errors.", None
    message = (
        f"The index depends on the mesh. With {count:,} vertices in place of {own:,}, {by} {where} "
        f"{'rises' if shift > 0 else 'falls'} by {abs(change):.0%}, which is {abs(shift):.1f} "
        "standard errors. The intervals leave that out."
    )
    advice = "Use the finer mesh, and check it in turn, unless a series must keep its old one."
    return "", Finding("warning", "mesh", message, advice)


def _refit_findings(
    refits: Mapping[int, _Refit], failures: Mapping[int, str], own: int
) -> Sequence[Finding]:
    """Return the failures, and each kind of doubt that the fit on the model's own mesh lacks."""
    findings = [
        Finding("warning", "mesh", f"The fit with {count:,} vertices failed. {reason}", "")
        for count, reason in failures.items()
    ]
    usual = {doubt.topic for doubt in refits[own].doubts}
    for count, refit in refits.items():
        for doubt in refit.doubts:
            if count == own or doubt.topic not in usual:
                findings.append(doubt._replace(message=f"With {count:,} vertices: {doubt.message}"))
    return findings
