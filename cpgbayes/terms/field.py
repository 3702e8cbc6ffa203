"""Matérn fields on a triangle mesh (Lindgren, Rue & Lindström 2011): ``field(X, Y)``."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes import limits, meshes
from cpgbayes.errors import Finding, InputError, check_choice, warn
from cpgbayes.formulas import Matrices
from cpgbayes.formulas.algebra import term_columns
from cpgbayes.formulas.coding import is_categorical
from cpgbayes.formulas.columns import rows_where
from cpgbayes.formulas.evaluate import Evaluator
from cpgbayes.formulas.syntax import Node
from cpgbayes.priors import Prior
from cpgbayes.scales import IDENTITY, LOG
from cpgbayes.terms.base import Arrays, Evidence, Lesson, Located, Term
from cpgbayes.terms.calls import Call, has_columns, series_names
from cpgbayes.terms.parameters import Hyperparameter, standard_deviation
from cpgbayes.terms.precision import Precision
from cpgbayes.terms.process import Process

MESH = "mesh"  # its label among what a model has learnt
# At this limit the field reaches about 40 times as far one way as the other.
_MOST_STRETCH = 20.0
# A field that reaches this many times as far one way as the other has a direction.
_ELONGATED = 1.5
# A mesh needs this many edges to a range to follow a field.
_EDGES_PER_RANGE = 2.0


def matern_weights(values: Any, out: Any) -> None:
    """Weigh C, G and G C⁻¹ G for a field of variance 1; the value is the log of the range."""
    kappa_squared = 8 * np.exp(-2 * values[0])
    out[0], out[1], out[2] = (
        kappa_squared / (4 * np.pi),
        1 / (2 * np.pi),
        1 / (4 * np.pi * kappa_squared),
    )


def anisotropic_weights(values: Any, out: Any) -> None:
    """Do the same where G has three parts, from A = [[r + a, b], [b, r - a]] of determinant 1."""
    kappa_squared = 8 * np.exp(-2 * values[0])
    a, b = values[1], values[2]
    r, far = (1 + a * a + b * b) ** 0.5, 1 / (4 * np.pi * kappa_squared)
    out[0] = kappa_squared / (4 * np.pi)
    out[1], out[2], out[3] = r / (2 * np.pi), a / (2 * np.pi), b / (2 * np.pi)
    out[4], out[5], out[6] = far * r * r, far * r * a, far * r * b
    out[7], out[8], out[9] = far * a * a, far * a * b, far * b * b


def fields(nodes: Sequence[Node], lesson: Lesson) -> list[Term]:
    """Return a formula's fields, which share a range and an anisotropy."""
    settings = ("process", "own_range", "anisotropy")
    calls = [Call(node, lesson.evaluator, ("time", "by"), settings) for node in nodes]
    for call in calls:
        if len(call.positional) != 2:
            raise InputError(f"{call.text} needs two coordinates first, as in field(X, Y).")
        if call.positional != calls[0].positional:
            raise InputError(f"{calls[0].text} and {call.text} must have the same coordinates.")
    space = Space(calls[0], lesson, any([call.flag("anisotropy") for call in calls]))
    shared = next((call for call in calls if not call.flag("own_range")), None)
    terms = [Field(call, space, lesson.evaluator) for call in calls]
    for term in terms:
        if term.own_range and term.label == "field" and shared is not None:
            term.range_stem = "field:space"  # `field_range` is the one that the others share
    return list(terms)


def saved_mesh(arrays: Arrays) -> meshes.Mesh:
    """Return the mesh that `Field.learnt` stored."""
    crs = arrays["crs"].tobytes().decode() or None
    return meshes.Mesh(arrays["vertices"], arrays["triangles"], crs)


class Space:
    """The mesh that a formula's fields lie on, with its matrices and the data's size."""

    def __init__(self, call: Call, lesson: Lesson, anisotropic: bool) -> None:
        self.coordinates, self.anisotropic = tuple(call.positional), anisotropic
        self.columns, table = term_columns(self.coordinates), lesson.evaluator.table
        points = self.positions = self.points(lesson.evaluator)
        self.crs = self._projection(table)
        if MESH in lesson.saved:
            self.mesh = saved_mesh(lesson.saved[MESH])
        elif lesson.mesh is None:
            self.mesh = meshes.build_mesh(points, self.crs)
        elif isinstance(lesson.mesh, meshes.Mesh):
            self.mesh = lesson.mesh
        else:
            raise InputError("`mesh` must come from cpg.mesh or cpg.read_mesh.")
        self.crs = self.mesh.crs or self.crs
        if self.crs is None and (doubt := meshes.check_units(points)):
            warn(doubt)
        self.training = self.locate(lesson.evaluator)
        spreads = np.sqrt(np.linalg.eigvalsh(np.cov(points.T, bias=True)).clip(0))
        if not spreads[1] > 0:
            raise InputError(f"{call.text} needs more than one position.")
        # An even spread over a length L has a standard deviation of L / √12.
        self.length = float(np.sqrt(12) * spreads[1])
        self.extent = float(max(np.sqrt(12 * spreads.prod()), self.length / 5))
        self.resolution = meshes.resolution(self.mesh, points)
        self.mass, xx, yy, xy = meshes.finite_elements(self.mesh)
        self.parts = (xx + yy, xx - yy, xy) if anisotropic else (xx + yy,)
        inverse = sparse.diags_array(1 / self.mass)
        products = [
            one @ inverse @ other if one is other else one @ inverse @ other + other @ inverse @ one
            for one, other in itertools.combinations_with_replacement(self.parts, 2)
        ]
        matrices = (sparse.diags_array(self.mass), *self.parts, *products)
        self.matrices = tuple(map(sparse.csr_array, matrices))

    @property
    def finer_advice(self) -> str:
        """How to find out whether the mesh matters."""
        return (
            f"Refit with a finer mesh, such as cpg.mesh(table, vertices={2 * len(self.mass)}), "
            "or see how far the index moves with cpg.mesh_sensitivity."
        )

    def points(self, evaluator: Evaluator) -> np.ndarray:
        """Return the rows' positions."""
        return np.column_stack([evaluator.vector(node) for node in self.coordinates])

    def locate(self, evaluator: Evaluator) -> tuple[np.ndarray, np.ndarray]:
        """Return the vertices of each row's triangle, and its weights on them."""
        points, table = self.points(evaluator), evaluator.table
        vertices, weights, inside = meshes.locate(self.mesh, points)
        if (crs := self._projection(table)) and self.crs and crs != self.crs:
            raise InputError(
                f"These positions are in the projection {crs}, and the model's mesh in {self.crs}. "
                f"Give add_xy that one: cpg.add_xy(table, lon, lat, crs={self.crs!r})."
            )
        if not inside.all():
            raise InputError(
                f"{np.count_nonzero(~inside):,} of {len(points):,} positions lie outside the mesh: "
                f"{rows_where(table, ~inside)}. {meshes.explain_outside(self.mesh, points, crs)}"
            )
        return vertices, weights

    def _projection(self, table: pd.DataFrame) -> str | None:
        return meshes.projection_of(table, *(node.label for node in self.coordinates))


class Field(Term):
    """A field in space: one, one for each time, or a series of them; `by` makes it a slope."""

    def __init__(self, call: Call, space: Space, evaluator: Evaluator) -> None:
        self.call, self.space, self.text = call, space, call.text
        self.time, self.by = call.named.get("time"), call.named.get("by")
        self.label = ":".join(["field", *(x.label for x in (self.by, self.time) if x)])
        self.own_range = call.flag("own_range")
        self.range_stem = self.label if self.own_range else "field"
        self.variables = tuple(
            dict.fromkeys(space.columns + (self.time.columns if self.time else ()))
        )
        self.slope_variables = self.by.columns if self.by else ()
        self.nodes, self.group = len(space.mass), None
        kind = call.settings.get("process", "iid")
        check_choice(f"process in {call.text}:", kind, ("iid", "ar1", "rw"))
        series, steps = np.zeros(evaluator.rows, dtype=np.int64), None
        if self.time is None and "process" in call.settings:
            raise InputError(f"{call.text} has a process but no time. Add time=year.")
        if self.time is not None and kind == "iid":
            self.group = call.group(self.time)
            series, self.series = self.group.learn(evaluator)[0], len(self.group.levels)
        elif self.time is not None:
            self.process = Process.learn(kind, self.time, evaluator, call.text)
            steps = self.process.steps(evaluator, call.text)
        limits.check_effects(call.text, self.shape[0])
        if self.by is not None and is_categorical(evaluator.value(self.by)):
            raise InputError(
                f"In {call.text}, `by` must be a number. For a field in each level of a factor, "
                f"write time={self.by.text}."
            )
        slope, (vertices, weights) = self._slope(evaluator), space.training
        self._size = float(np.sqrt(np.average(slope**2, weights=evaluator.frequency)))
        if self._size == 0:
            raise InputError(f"In {call.text}, `by` is zero in every row.")
        self.training = Located(series, (weights * slope[:, None])[:, :, None], steps, vertices)
        # The range, and any anisotropy, follow sigma and rho.
        first = 1 + (kind == "ar1")
        self.within = Precision(
            space.matrices,
            anisotropic_weights if space.anisotropic else matern_weights,
            tuple(range(first, first + len(space.parts))),
            mass=space.mass,
            generator=None if space.anisotropic else space.parts[0],
        )

    @property
    def levels(self) -> Sequence[str]:
        """The numbers of the vertices, within each time."""
        times: Sequence[Any] = self.group.levels if self.group else ()
        if self.process is not None:
            times = range(self.process.first, self.process.first + self.times)
        stems = [f"{time}:" for time in times] or [""]
        return [f"{stem}{vertex}" for stem in stems for vertex in range(self.nodes)]

    @property
    def size_in_words(self) -> str:
        """Its vertices and times."""
        times = f" at each of {self.series * self.times:,} times" * (self.time is not None)
        return f"{self.nodes:,} vertices{times}"

    def hyperparameters(self, unit: float) -> list[Hyperparameter]:
        """Return sigma, any rho, the range and any anisotropy (Fuglstad et al. 2019's priors)."""
        space, unit = self.space, unit / self._size
        if self.process is not None:
            unit /= np.sqrt(self.process.steps_per_gap)
        walks = self.process is not None and self.process.kind == "rw"
        prior = Prior("Exponential", lam=1 / unit)
        parameters = [
            standard_deviation(f"{self.name}_sigma", unit, (0.4 if walks else 0.8) * unit, prior)
        ]
        parameters += self.process.parameters(self.name) if self.process else []
        prior = Prior("InverseGamma", alpha=1, beta=space.extent / 12)
        ends = space.resolution / 10, 20 * max(space.length, space.resolution)
        start = np.log(max(2 * space.resolution, space.extent / 8))
        name = f"{self.prefix}{self.range_stem}_range"
        parameters.append(Hyperparameter(name, "dependence", prior, LOG, start, limits=ends))
        for part in ("xx", "xy") if space.anisotropic else ():
            name, ends = f"{self.prefix}field_anisotropy_{part}", (-_MOST_STRETCH, _MOST_STRETCH)
            prior = Prior("StudentT", nu=4, sigma=1)
            parameters.append(Hyperparameter(name, "dependence", prior, IDENTITY, limits=ends))
        return parameters

    def locate(self, table: pd.DataFrame, matrices: Matrices, required: bool) -> Located:
        """Find each row's triangle and time."""
        evaluator, series, steps = self.call.evaluator(table), np.zeros(len(table), np.int64), None
        if required or has_columns(table, self.space.columns):
            vertices, weights = self.space.locate(evaluator)
        else:
            # Any position in the survey will do for one that is not given.
            vertex = np.bincount(self.space.training[0].ravel()).argmax()
            vertices, weights = np.full((len(table), 1), vertex), np.ones((len(table), 1))
        if self.time is not None and (required or has_columns(table, self.time.columns)):
            if self.group is not None:
                series = self.group.codes(evaluator)
            elif self.process is not None:
                steps = self.process.steps(evaluator, self.text)
        given = required or has_columns(table, self.slope_variables)
        values = weights * (self._slope(evaluator)[:, None] if given else 0.0)
        names = series_names(table, self.group.variables if self.group else ())
        return Located(series, values[:, :, None], steps, vertices, names)

    def learnt(self) -> dict[str, Arrays]:
        """Return the mesh, with its projection."""
        mesh, crs = self.space.mesh, np.frombuffer((self.space.crs or "").encode(), np.uint8)
        return {MESH: {"vertices": mesh.vertices, "triangles": mesh.triangles, "crs": crs}}

    def other_starts(self, values: np.ndarray, has_vanished: bool) -> list[np.ndarray]:
        """Add other ranges where the one found is doubtful, and the anisotropy at right angles."""
        assert self.within is not None
        starts = super().other_starts(values, has_vanished)
        range_place, *anisotropy = self.within.parameters
        short = self.space.resolution
        long = self.space.length / 2
        reach = self._range(values)[1]
        # A field that is absent, or only noise or a trend, at one scale may be real at another.
        other_ranges = []
        if has_vanished or reach < self.space.resolution / 2:
            other_ranges.append(long)
        if has_vanished or reach > self.space.length:
            other_ranges.append(short)
        for other in other_ranges:
            start = values.copy()
            start[range_place] = np.log(other)
            start[anisotropy] = 0
            starts.append(start)
        # Patterns that run in two directions give each a mode.
        if anisotropy and not has_vanished and self._elongation(values) > _ELONGATED:
            start = values.copy()
            start[anisotropy] *= -1
            starts.append(start)
        return starts

    def _elongation(self, values: np.ndarray) -> float:
        """Return how many times as far the field reaches one way as it does at right angles."""
        assert self.within is not None
        stretch = float(np.linalg.norm(values[list(self.within.parameters[1:])]))
        return stretch + float(np.hypot(1, stretch))

    def vanished(self, name: str) -> str:
        """Say that the field is not needed."""
        return f"The data show no such field, and the fit is the same without {self.text}."

    def unresolved(self, values: np.ndarray) -> Finding | None:
        """Hold the range, in the direction in which it is shortest, against the mesh's edges."""
        name, reach = self._range(values)
        edge = self.space.resolution
        elongation = self._elongation(values)
        shortest = reach / np.sqrt(elongation)
        if shortest >= _EDGES_PER_RANGE * edge and elongation < 2 * _MOST_STRETCH:
            return None
        found = f"{name} is {reach:.3g}"
        unsure = "the range and sigma"
        if elongation > _ELONGATED:
            found += f" on average, but {shortest:.3g} one way and {shortest * elongation:.3g}"
            found += " the other"
            unsure = "the range, sigma and anisotropy"
        relation = "shorter than" if shortest < edge else "too near"
        if shortest >= _EDGES_PER_RANGE * edge:
            relation = "which is as uneven as a fit allows, on"
        return Finding(
            "note",
            "range",
            f"{found}, {relation} the mesh's edges of about {edge:.3g} where the data are. The "
            f"mesh cannot follow such a field, so {unsure} depend on the mesh, and the index "
            "may too.",
            self.space.finer_advice,
        )

    def _range(self, values: np.ndarray) -> tuple[str, float]:
        """Return the name and value of its range."""
        assert self.within is not None
        name = f"{self.prefix}{self.range_stem}_range"
        return name, float(np.exp(values[self.within.parameters[0]]))

    def review(self, evidence: Evidence) -> Iterator[Finding]:
        """Hold the range against the mesh and the survey."""
        yield from super().review(evidence)
        space = self.space
        name, reach = self._range(evidence.values)
        if (too_fine := self.unresolved(evidence.values)) is not None:
            yield too_fine
        elif reach > space.length:
            yield Finding(
                "note",
                "range",
                f"{name} is {reach:.3g}, longer than the survey, which is about {space.length:.3g} "
                "long. The field acts as a trend, and its range and sigma are barely known.",
                "A covariate or the coordinates as fixed terms may serve better.",
            )

    def _slope(self, evaluator: Evaluator) -> np.ndarray:
        return np.ones(evaluator.rows) if self.by is None else evaluator.vector(self.by)
