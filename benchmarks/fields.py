"""Fields against sdmTMB and GPBoost, for the table of `speed`.

Where sdmTMB is not installed, the times that the reference file records stand in, and say so.
"""

import functools
import sys

import numpy as np
import pandas as pd

import cpgbayes as cpg
from benchmarks import peers
from benchmarks.common import data_file, duration, read, reference, timed
from benchmarks.rows import (
    VERSIONS,
    in_new_process,
    limit_row,
    memory_row,
    once,
    row,
)

SURVEY = (
    "catch_kg ~ C(year) + poly(log(depth), 2) + offset(log(swept_km2))"
    " + field(X, Y) + field(X, Y, time=year)"
)
YELLOWEYE_CRS = 32609
LARGE = f"""
from benchmarks.fields import fine_grid, mesh_of
rows = cpg.datasets.survey(tows=12_000, years=20)
grid, mesh = fine_grid(25_000), mesh_of(rows, 1000)
def indexed():
    fit = cpg.delta({SURVEY!r}, rows, family="gamma", mesh=mesh).fit("mle")
    assert fit.index("year", grid=grid, weights="km2")["se"].notna().all()
    return fit
"""


class Survey:
    """An entry of fields.json or production.json."""

    def __init__(self, entry, table):
        self.entry, self.table = entry, table
        self.mesh = cpg.read_mesh(data_file(f"../reference/{entry['mesh']}"))
        if "land" in entry:
            self.mesh = self.mesh.with_barrier(data_file(entry["land"]), crs=YELLOWEYE_CRS)
        self.grid = read(entry["grid"]) if "grid" in entry else None

    def model(self, **changes):
        arguments = {**self.entry["model"], "mesh": self.mesh, **changes}
        return getattr(cpg, arguments.pop("factory"))(data=self.table, **arguments)

    def indexed(self, fit, **options):
        if self.grid is None:
            return fit, None
        if "totals" in self.entry:
            return fit, fit.composition("year", "age", grid=self.grid, weights="km2", **options)
        return fit, fit.index("year", grid=self.grid, weights="km2", **options)

    @functools.cached_property
    def peer(self):
        """The peer's name, seconds, log-likelihood and index."""
        name = self.entry.get("peer", "sdmTMB")
        needed = [name, "INLAspacetime"] if "land" in self.entry else [name]
        if all(map(peers.is_installed, needed)):
            fit = peers.tinyvast_fit if name == "tinyVAST" else peers.sdmtmb_fit
            found = fit(self.entry, self.table, self.mesh, self.grid)
            VERSIONS[name] = found["version"]
            seconds = found["seconds"] + found.get("index_seconds", 0)
            return name, seconds, found["loglik"], found.get("index")
        seconds = self.entry["fit_seconds"] + self.entry.get("index_seconds", 0)
        index = [year["estimate"] for year in self.entry.get("index", ())]
        index += [total["total"] for total in self.entry.get("totals", ())]
        return f"{name}, as recorded elsewhere", seconds, self.entry["loglik"], index


@functools.cache
def surveys():
    return {name: Survey(entry, table) for name, entry, table in reference("fields.json")}


def field_row(name, target):
    survey = surveys()[name]
    peer, theirs, loglik, expected = survey.peer

    def work():
        return survey.indexed(survey.model().fit("mle"), bias_correct="epsilon")

    ours, (fit, index) = timed(work, 3)
    gap = 0 if index is None else np.abs(index["estimate"] / expected - 1).max()
    errors = [year["log_se"] for year in survey.entry.get("index", ())]
    spread = 0 if index is None else np.abs(index["cv"] / errors - 1).max()
    print(f"{name}: {fit.loglik - loglik:.1e}, {gap:.1e}, {spread:.1e}", file=sys.stderr)
    if not (fit.converged and abs(fit.loglik - loglik) < 0.02 and gap < 0.01 and spread < 0.1):
        raise SystemExit("sdmTMB disagrees with us, so its time means nothing.")
    return row(f"Field and index, {name}", ours, peer, theirs, target)


def field_fits():
    for name in surveys():
        if name != "yellowtail":  # it is among the rows of `production`
            yield field_row(name, 10)


def field_in_gpboost():
    survey = surveys()["pcod_space"]
    ours, fit = timed(lambda: survey.model().fit("mle"))
    peer, summary = peers.gpboost_field(survey.table), fit.summary()
    VERSIONS["GPBoost"] = peer["version"]
    own = summary.iloc[: len(peer["coefficients"])]
    gaps = ((own["estimate"] - peer["coefficients"]) / own["se"]).abs()
    print(f"GPBoost: another model, with estimates within {gaps.max():.2f} se", file=sys.stderr)
    yield row("Field, pcod_space", ours, "GPBoost (Vecchia)", peer["seconds"], 1)


def propagated_posteriors():
    """EP against our own MAP fit and, with its index, against sdmTMB's point estimate."""
    for name in ("pcod_iid", "pcod_delta", "yellowtail"):
        survey = surveys()[name]
        repeats = 1 if name == "yellowtail" else 3
        mode, _ = timed(lambda survey=survey: survey.model().fit("map"), repeats)
        ours, fit = timed(lambda survey=survey: survey.model().fit("ep", 1), repeats)
        if not fit.converged:
            raise SystemExit(f"EP did not converge on {name}, so its time means nothing.")
        yield limit_row(
            f"EP, {name}: {duration(ours)}, over MAP's {duration(mode)}", ours / mode, 3
        )
    indexing, _ = once(lambda: survey.indexed(fit))
    yield row("EP and index, yellowtail", ours + indexing, *survey.peer[:2], 20)


def bias_correction():
    """Hold each correction against the mean that NUTS finds with the parameters fixed."""
    survey = surveys()["pcod_iid"]
    fit = survey.model().fit("mle")
    # A model must have a free parameter, and the index depends least on p.
    held = survey.model(fixed=fit.summary()["estimate"].drop("p").to_dict())
    sampled = survey.indexed(held.fit("nuts", 1, progressbar=False))[1]["estimate"]
    for name, how in (("default", True), ("epsilon", "epsilon"), ("no", False)):
        gaps = survey.indexed(fit, bias_correct=how)[1]["estimate"] / sampled - 1
        met = "" if name != "default" else "yes" if gaps.abs().max() < 0.02 else "NO"
        found = f"{gaps.min():+.1%} to {gaps.max():+.1%}"
        yield f"Index with {name} correction, against the sampled mean", found, "", "", "", met


def mesh_of(tows, vertices):
    """Return a regular mesh of about so many vertices around the tows."""
    low, high = tows[["X", "Y"]].min() - 20, tows[["X", "Y"]].max() + 20
    step = np.sqrt((high - low).prod() / vertices)
    axes = [np.linspace(a, b, round((b - a) / step)) for a, b in zip(low, high, strict=True)]
    x, y = np.meshgrid(*axes)
    corner, side = np.arange(x.size).reshape(x.shape)[:-1, :-1].reshape(-1, 1), x.shape[1]
    triangles = np.vstack([corner + np.array(k) for k in ([0, 1, side + 1], [0, side + 1, side])])
    return cpg.Mesh(np.column_stack([x.ravel(), y.ravel()]), triangles)


def fine_grid(cells):
    grid = cpg.datasets.survey_grid().sample(cells, replace=True, random_state=1)
    grid[["X", "Y"]] += np.random.default_rng(1).uniform(-2, 2, (cells, 2))
    return pd.DataFrame(grid[["X", "Y", "depth", "km2"]].to_dict("list"))


def field_scaling():
    def seconds(vertices, years):
        tows = cpg.datasets.survey(tows=400 * years, years=years)
        mesh = mesh_of(tows, vertices)
        return timed(lambda: cpg.glmm(SURVEY, tows, mesh=mesh).fit("mle"), 1)[0]

    base = seconds(250, 8)
    print(f"250 vertices and 8 years: {duration(base)}", file=sys.stderr)
    yield limit_row("4 times the vertices", seconds(1000, 8) / base, 10)
    yield limit_row("Twice the years", seconds(250, 16) / base, 2.5)
    total, _, peak = in_new_process(LARGE, "indexed()")
    yield memory_row("Delta, 1,000 vertices, 20 years, 25,000 cells a year", total, peak, 4)


GROUPS = (
    field_fits,
    field_in_gpboost,
    propagated_posteriors,
    bias_correction,
    field_scaling,
)
