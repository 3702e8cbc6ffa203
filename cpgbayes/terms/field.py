"""Matérn fields on a triangle mesh (Lindgren, Rue & Lindström 2011): ``field(X, Y)``."""

from collections.abc import Iterator, Sequence
from copy import copy

import numpy as np
import pandas as pd

from cpgbayes import limits
from cpgbayes.errors import InputError, check_choice
from cpgbayes.findings import Finding, note
from cpgbayes.formulas import Matrices
from cpgbayes.formulas.evaluate import Evaluator
from cpgbayes.formulas.syntax import Node
from cpgbayes.parameters import Parameter, standard_deviation
from cpgbayes.priors import Prior
from cpgbayes.scales import IDENTITY, LOG
from cpgbayes.terms.base import Evidence, SpatialTerm, Term
from cpgbayes.terms.calls import Call, Multiplier, has_columns, series_names
from cpgbayes.terms.categories import Categories
from cpgbayes.terms.context import Arrays, BuildContext
from cpgbayes.terms.located import Located
from cpgbayes.terms.precision import Precision, Vector
from cpgbayes.terms.process import Process
from cpgbayes.terms.space import MESH, Space

# At this limit the field reaches about 40 times as far one way as the other.
_MOST_STRETCH = 20.0
# A field that reaches this many times as far one way as the other has a direction.
_ELONGATED = 1.5
# A mesh needs this many edges to a range to follow a field.
_EDGES_PER_RANGE = 2.0


def matern_weights(values: Vector, out: Vector) -> None:
    """Weigh C, G and G C⁻¹ G for a field of variance 1; the value is the log of the range.

    The precision is (κ⁴ C + 2 κ² G + G C⁻¹ G) / (4π κ²), and the range is √8 / κ.
    """
    kappa_squared = 8 * np.exp(-2 * values[0])
    out[0] = kappa_squared / (4 * np.pi)
    out[1] = 1 / (2 * np.pi)
    out[2] = 1 / (4 * np.pi * kappa_squared)


def anisotropic_weights(values: Vector, out: Vector) -> None:
    """Do the same where G has three parts, from A = [[r + a, b], [b, r - a]] of determinant 1.

    The values are the log of the range, a and b. The weights follow `Space.matrices`.
    """
    kappa_squared = 8 * np.exp(-2 * values[0])
    a = values[1]
    b = values[2]
    r = (1 + a * a + b * b) ** 0.5
    # C
    out[0] = kappa_squared / (4 * np.pi)
    # G, whose parts have the weights r, a and b
    out[1] = r / (2 * np.pi)
    out[2] = a / (2 * np.pi)
    out[3] = b / (2 * np.pi)
    # G C⁻¹ G, with a part for each pair of those
    scale = 1 / (4 * np.pi * kappa_squared)
    out[4] = scale * r * r
    out[5] = scale * r * a
    out[6] = scale * r * b
    out[7] = scale * a * a
    out[8] = scale * a * b
    out[9] = scale * b * b


def matern_root_weights(values: Vector, out: Vector) -> None:
    """Weigh M and G in the K for which that field's precision is K C⁻¹ K."""
    kappa = 8**0.5 * np.exp(-values[0])
    out[0] = kappa / (4 * np.pi) ** 0.5
    out[1] = 1 / (kappa * (4 * np.pi) ** 0.5)


def anisotropic_root_weights(values: Vector, out: Vector) -> None:
    """Do the same where G has three parts."""
    kappa = 8**0.5 * np.exp(-values[0])
    a = values[1]
    b = values[2]
    scale = 1 / (kappa * (4 * np.pi) ** 0.5)
    out[0] = kappa / (4 * np.pi) ** 0.5
    out[1] = scale * (1 + a * a + b * b) ** 0.5
    out[2] = scale * a
    out[3] = scale * b


def fields(nodes: Sequence[Node], context: BuildContext) -> list[Term]:
    """Return a formula's fields, which share a range and an anisotropy."""
    columns = ("time", "by", "group")
    settings = ("process", "own_range", "own_sigma", "anisotropy")
    calls = [Call(node, context.evaluator, columns, settings) for node in nodes]
    for call in calls:
        if len(call.positional) != 2:
            raise InputError(f"{call.text} needs two coordinates first, as in field(X, Y).")
        if call.positional != calls[0].positional:
            raise InputError(f"{calls[0].text} and {call.text} must have the same coordinates.")
    shares_anisotropy = _shares_anisotropy(context.model_calls)
    # A list, so that every call's setting is checked.
    anisotropic = any([_is_anisotropic(call) for call in calls]) or shares_anisotropy
    space = Space(calls[0], context, anisotropic)
    has_shared_range = not all(call.flag("own_range") for call in calls)
    terms: list[Term] = []
    for call in calls:
        field = Field(call, space, context.evaluator)
        field.shares_anisotropy = shares_anisotropy
        if field.own_range and field.label == "field" and has_shared_range:
            field.range_stem = "field:space"  # `field_range` is the one that the others share
        terms += field.for_each_category() if field.own_sigma else [field]
    return terms


def _is_anisotropic(call: Call) -> bool:
    setting = call.settings.get("anisotropy", False)
    if not isinstance(setting, bool) and not (isinstance(setting, str) and setting == "shared"):
        raise InputError(f"In {call.text}, anisotropy must be TRUE, FALSE or 'shared'.")
    return bool(setting)


def _shares_anisotropy(model_calls: Sequence[Node]) -> bool:
    """Say whether a field in any of the model's formulas asks for one anisotropy for them all."""
    calls = [node for node in model_calls if node.value == "field"]
    settings = [
        dict(zip(node.keywords, node.args, strict=True)).get("anisotropy") for node in calls
    ]
    written = [(node, x.value) for node, x in zip(calls, settings, strict=True) if x is not None]
    sharing = [node for node, value in written if value == "shared"]
    if not sharing:
        return False
    for node, value in written:
        if isinstance(value, bool):
            raise InputError(
                f"{sharing[0].text} gives every field of the model one anisotropy, but {node.text} "
                "asks for another. Write anisotropy='shared' in both, or leave one setting out."
            )
    coordinates = {tuple(argument.text for argument in node.args[:2]) for node in calls}
    if len(coordinates) > 1:
        raise InputError(
            f"{sharing[0].text} gives every field of the model one anisotropy, so they must all "
            "have the same coordinates."
        )
    return True


class Field(SpatialTerm):
    """A field in space: one, one for each time, or a series of them; `by` makes it a slope.

    With ``group``, there is as much again for each category. Categories that share a sigma are
    series of one term. With ``own_sigma``, each is a term that only its own rows take.
    """

    within: Precision
    # Whether the fields of all the model's formulas have one anisotropy.
    shares_anisotropy = False

    def __init__(self, call: Call, space: Space, evaluator: Evaluator) -> None:
        self.call = call
        self.space = space
        self.text = call.text
        self.time = call.named.get("time")
        self.by = Multiplier(call)
        self.categories = Categories(call, evaluator) if "group" in call.named else None
        self.own_sigma = call.flag("own_sigma")
        if self.own_sigma and self.categories is None:
            raise InputError(
                f"{call.text} has own_sigma but no group whose levels could each have one. Add "
                "group=age, or leave own_sigma out."
            )
        varies_with = (self.by.node, self.time, call.named.get("group"))
        self.label = ":".join(["field", *(node.label for node in varies_with if node)])
        self._whole_label = self.label
        self.own_range = call.flag("own_range")
        self.range_stem = self.label if self.own_range else "field"
        time_columns = self.time.columns if self.time else ()
        category_columns = self.categories.node.columns if self.categories else ()
        self.variables = tuple(dict.fromkeys(space.columns + time_columns + category_columns))
        # Even a field that is set aside needs the category, to say which sigma it has.
        self.slope_variables = self.by.columns + (category_columns if self.own_sigma else ())
        self.nodes = len(space.mass)

        series, steps = self._learn_axes(evaluator)
        copies = len(self.categories.levels) if self.categories and self.own_sigma else 1
        limits.check_effects(call.text, copies * self.shape[0])
        self.by.learn(evaluator, "For a field in each level of a factor, write group=")
        multiplier = self.by.values(evaluator)
        vertices, weights = space.training
        values = weights * multiplier[:, None]
        self.training = Located(series, values[:, :, None], steps, vertices)

        # Among the parameters, the range and any anisotropy follow sigma and any rho.
        has_rho = self.process is not None and self.process.kind == "ar1"
        range_index = 2 if has_rho else 1
        parameters = tuple(range(range_index, range_index + len(space.stiffness)))
        root = Precision(
            space.root_matrices,
            anisotropic_root_weights if space.anisotropic else matern_root_weights,
            parameters,
        )
        self.within = Precision(
            space.matrices,
            anisotropic_weights if space.anisotropic else matern_weights,
            parameters,
            mass=space.mass,
            generator=space.generator,
            root=root,
        )

    def _learn_axes(self, evaluator: Evaluator) -> tuple[np.ndarray, np.ndarray | None]:
        """Set the axes of series and times, and return the training rows' series and steps."""
        call = self.call
        kind = call.settings.get("process", "iid")
        check_choice(f"process in {call.text}:", kind, ("iid", "ar1", "rw"))
        if self.time is None and "process" in call.settings:
            raise InputError(f"{call.text} has a process but no time. Add time=year.")

        # What tells one series from another.
        factors = []
        if self.categories is not None and not self.own_sigma:
            factors.append(self.categories.node)
        steps = None
        if self.time is not None and kind == "iid":
            # Independent times are separate series, so they need not be numbers.
            factors.append(self.time)
        elif self.time is not None:
            self.process = Process.learn(str(kind), self.time, evaluator, call.text)
            steps = self.process.steps(evaluator, call.text)

        series = np.zeros(evaluator.rows, dtype=np.int64)
        if factors:
            self.group = call.group(*factors)
            series = self.group.learn(evaluator)[0]
            self.series = len(self.group.levels)
        return series, steps

    def for_each_category(self) -> list["Field"]:
        """Return a term for each category. They share all parameters but sigma."""
        assert self.categories is not None
        training = self.training._replace(categories=self.categories.training)
        terms = []
        for category, level in enumerate(self.categories.levels):
            term = copy(self)
            term.category = category
            term.label = f"{self.label}[{level}]"
            term.training = training
            terms.append(term)
        return terms

    @property
    def whole_label(self) -> str:
        """The label that the fields of all categories share."""
        return self._whole_label

    @property
    def levels(self) -> Sequence[str]:
        """The numbers of the vertices, within each category and time."""
        stems = [f"{level}:" for level in self.group.levels] if self.group else [""]
        if self.process is not None:
            times = range(self.process.first, self.process.first + self.times)
            stems = [f"{stem}{time}:" for stem in stems for time in times]
        return [f"{stem}{vertex}" for stem in stems for vertex in range(self.nodes)]

    @property
    def size_in_words(self) -> str:
        """Its vertices, and its times and categories."""
        if self.categories is not None:
            count = self.cell_count * (len(self.categories.levels) if self.own_sigma else 1)
            return f"{self.nodes:,} vertices in each of {count:,} fields"
        if self.time is None:
            return f"{self.nodes:,} vertices"
        return f"{self.nodes:,} vertices at each of {self.cell_count:,} times"

    @property
    def range_name(self) -> str:
        """The name of its range, which other fields may share."""
        return f"{self.prefix}{self.range_stem}_range"

    def hyperparameters(self, unit: float) -> list[Parameter]:
        """Return sigma, any rho, the range and any anisotropy.

        Sigma and the range have the penalised-complexity priors of Fuglstad et al. (2019).
        """
        parameters = [self._sigma_parameter(unit)]
        if self.process is not None:
            parameters += self.process.parameters(self.prefix + self.whole_label)
        parameters.append(self._range_parameter())
        if self.space.anisotropic:
            parameters += [self._anisotropy_parameter(part) for part in ("xx", "xy")]
        return parameters

    def _sigma_parameter(self, unit: float) -> Parameter:
        unit = unit / self.by.size
        if self.process is not None:
            unit /= np.sqrt(self.process.steps_per_gap)
        is_walk = self.process is not None and self.process.kind == "rw"
        start = (0.4 if is_walk else 0.8) * unit
        prior = Prior("Exponential", lam=1 / unit)
        return standard_deviation(f"{self.name}_sigma", unit, start, prior)

    def _range_parameter(self) -> Parameter:
        space = self.space
        prior = Prior("InverseGamma", alpha=1, beta=space.extent / 12)
        start = np.log(max(2 * space.resolution, space.extent / 8))
        # Beyond these the field is only noise, or only a constant.
        shortest = space.resolution / 10
        longest = 20 * max(space.length, space.resolution)
        ends = (shortest, longest)
        return Parameter(self.range_name, "dependence", prior, LOG, start, limits=ends)

    def _anisotropy_parameter(self, part: str) -> Parameter:
        # Parameters of one name are one parameter.
        prefix = "" if self.shares_anisotropy else self.prefix
        name = f"{prefix}field_anisotropy_{part}"
        prior = Prior("StudentT", nu=4, sigma=1)
        ends = (-_MOST_STRETCH, _MOST_STRETCH)
        return Parameter(name, "dependence", prior, IDENTITY, limits=ends)

    def locate(self, table: pd.DataFrame, matrices: Matrices, required: bool) -> Located:
        """Find each row's triangle, category and time."""
        evaluator = self.call.evaluator(table)
        if required or has_columns(table, self.space.columns):
            vertices, weights = self.space.locate(evaluator)
        else:
            # Any position in the survey will do for one that is not given.
            busiest_vertex = np.bincount(self.space.training[0].ravel()).argmax()
            vertices = np.full((len(table), 1), busiest_vertex)
            weights = np.ones((len(table), 1))

        series = np.zeros(len(table), np.int64)
        if self.group is not None and (required or has_columns(table, self.group.variables)):
            series = self.group.codes(evaluator)
        steps = None
        if self.process is not None and (required or has_columns(table, self.process.time.columns)):
            steps = self.process.steps(evaluator, self.text)

        values = weights * self.by.values(evaluator, required)[:, None]
        names = series_names(table, self.group.variables if self.group else ())
        categories = None
        if self.categories is not None and self.own_sigma:
            categories = self.categories.fitted_codes(evaluator, required)
        return Located(series, values[:, :, None], steps, vertices, names, categories)

    def learnt(self) -> dict[str, Arrays]:
        """Return the mesh, with its projection."""
        return {MESH: self.space.to_arrays()}

    def other_starts(self, values: np.ndarray, has_vanished: bool) -> list[np.ndarray]:
        """Add other ranges where the one found is doubtful, and the anisotropy at right angles."""
        starts = super().other_starts(values, has_vanished)
        range_index, *anisotropy = self.within.parameters
        short = self.space.resolution
        long = self.space.length / 2
        field_range = self._range(values)
        # A field that is absent, or only noise or a trend, at one scale may be real at another.
        other_ranges = []
        if has_vanished or field_range < self.space.resolution / 2:
            other_ranges.append(long)
        if has_vanished or field_range > self.space.length:
            other_ranges.append(short)
        for other in other_ranges:
            start = values.copy()
            start[range_index] = np.log(other)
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
        stretch = float(np.linalg.norm(values[list(self.within.parameters[1:])]))
        return stretch + float(np.hypot(1, stretch))

    def vanished(self, name: str) -> str:
        """Say that the field is not needed."""
        if self.categories is not None and self.category is not None:
            level = self.categories.levels[self.category]
            return (
                f"The data show no such field for {self.categories.node.label} {level}. Without "
                "own_sigma, it would borrow its sigma from the others."
            )
        return f"The data show no such field, and the fit is the same without {self.text}."

    def unresolved(self, values: np.ndarray) -> Finding | None:
        """Hold the range, in the direction in which it is shortest, against the mesh's edges."""
        field_range = self._range(values)
        edge = self.space.resolution
        elongation = self._elongation(values)
        shortest = field_range / np.sqrt(elongation)
        if shortest >= _EDGES_PER_RANGE * edge and elongation < 2 * _MOST_STRETCH:
            return None
        found = f"{self.range_name} is {field_range:.3g}"
        unsure = "the range and sigma"
        if elongation > _ELONGATED:
            found += f" on average, but {shortest:.3g} one way and {shortest * elongation:.3g}"
            found += " the other"
            unsure = "the range, sigma and anisotropy"
        relation = "shorter than" if shortest < edge else "too near"
        if shortest >= _EDGES_PER_RANGE * edge:
            relation = "which is as uneven as a fit allows, on"
        return note(
            "range-too-short",
            f"{found}, {relation} the mesh's edges of about {edge:.3g} where the data are. The "
            f"mesh cannot follow such a field, so {unsure} depend on the mesh, and the index "
            "may too.",
            self.space.finer_advice,
            term=self.prefix + self.whole_label,
            shortest_range=shortest,
            edge=edge,
        )

    def _range(self, values: np.ndarray) -> float:
        """Return its range, in the units of the coordinates."""
        return float(np.exp(values[self.within.parameters[0]]))

    def review(self, evidence: Evidence) -> Iterator[Finding]:
        """Hold the range against the mesh and the survey."""
        yield from super().review(evidence)
        space = self.space
        field_range = self._range(evidence.values)
        too_fine = self.unresolved(evidence.values)
        if too_fine is not None:
            yield too_fine
        elif field_range > space.length:
            yield note(
                "range-too-long",
                f"{self.range_name} is {field_range:.3g}, longer than the survey, which is about "
                f"{space.length:.3g} long. The field acts as a trend, and its range and sigma are "
                "barely known.",
                "A covariate or the coordinates as fixed terms may serve better.",
                term=self.prefix + self.whole_label,
                range=field_range,
                survey_length=space.length,
            )
