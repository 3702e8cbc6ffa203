"""One description of a run, whether it came from flags, a model file or the demo.

There is a class for each section of a model file, and a field for each key, which docs/command.md
explains. None stands for a key that was not given, so that the library's own default applies.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

# A year, a stratum's name, or any other value of a column.
type Level = str | float


@dataclass(frozen=True)
class _Section:
    """Keys that become the keywords of one call to the library."""

    def given(self) -> dict[str, Any]:
        """Return the keys that have a value."""
        return {name: value for name, value in vars(self).items() if value is not None}


@dataclass(frozen=True)
class ReadingPlan(_Section):
    """The keys of ``[data]`` that are options of `read_table`."""

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    skip: int | Sequence[int] | None = None
    missing: Level | Sequence[Level] | None = None
    text: str | Sequence[str] | None = None


@dataclass(frozen=True)
class DataPlan:
    """Where the table comes from, which rows to keep, and how to project their positions."""

    file: str | None = None
    reading: ReadingPlan = ReadingPlan()
    source: str | None = None
    simulated: str | None = None
    simulation: Mapping[str, object] = field(default_factory=dict)
    rows: str | None = None
    lon: str | None = None
    lat: str | None = None
    crs: str | int | None = None


MESH_SOURCES = ("file", "cutoff", "vertices")


@dataclass(frozen=True)
class MeshPlan(_Section):
    """A mesh to read or to build, by one of the first three keys, and any barrier."""

    file: str | None = None
    cutoff: float | None = None
    vertices: int | None = None
    land: str | None = None
    range_fraction: float | None = None

    @property
    def sources(self) -> list[str]:
        """Which of the keys that are alternatives were given."""
        return [key for key in self.given() if key in MESH_SOURCES]


@dataclass(frozen=True)
class ModelPlan(_Section):
    """One model: the factory that `kind` names, and its arguments."""

    kind: str = "glmm"
    formula: str | None = None
    response: str | None = None
    family: str | Mapping[str, str] | None = None
    family_by: str | None = None
    trials: str | None = None
    link: str | float | None = None
    dispersion: str | None = None
    zero_inflation: str | None = None
    summand: str | None = None
    count: str | None = None
    presence: str | None = None
    stratum: str | None = None
    effort: str | None = None
    frequency: str | None = None
    precision: str | None = None
    priors: Mapping[str, object] | None = None
    fixed: Mapping[str, float] | None = None

    def arguments(self) -> dict[str, Any]:
        """Return the keywords for the factory."""
        return {name: value for name, value in self.given().items() if name != "kind"}


@dataclass(frozen=True)
class FitPlan:
    """The methods to fit by. Each takes those of the `options` that its own dataclass has."""

    methods: Sequence[str]
    seed: int | None = None
    cores: int | None = None
    options: Mapping[str, object] = field(default_factory=dict)


@dataclass(frozen=True)
class IndexRequest(_Section):
    """The index that is wanted, with its grid and areas still as the names of files."""

    by: str | None = None
    at: Mapping[str, Level] | None = None
    average: str | None = None
    stratum: str | None = None
    areas: str | Mapping[str, float] | None = None
    grid: str | Mapping[str, str] | None = None
    weights: str | float | None = None
    relative: Level | bool | Sequence[Level] | None = None
    bias_correct: bool | str | None = None
    levels: Sequence[Level] | None = None
    sum_over: str | Sequence[str] | None = None
    # These ask for further outputs, and are not options of `Fit.index`.
    design: str | bool | None = None
    fleet: int | None = None
    month: float | None = None
    draws: bool | None = None

    @property
    def wants_rows(self) -> bool:
        """Whether it asks for Stock Synthesis rows."""
        return bool(self.row_options())

    def row_options(self) -> dict[str, Any]:
        """Return the keywords for `stock_synthesis`."""
        return {name: value for name, value in self.given().items() if name in ("fleet", "month")}


@dataclass(frozen=True)
class CompositionRequest(_Section):
    """The `category` whose shares are wanted, and how Stock Synthesis is to get them."""

    category: str | Sequence[str] | None = None
    kind: str | None = None
    bins: Sequence[float] | None = None
    sexes: int | None = None
    sex: int | None = None
    partition: int | None = None
    ageing_error: int | None = None

    def row_options(self) -> dict[str, Any]:
        """Return its keywords for `stock_synthesis_composition`."""
        return {name: value for name, value in self.given().items() if name != "category"}


@dataclass(frozen=True)
class ChecksPlan:
    """The checks that take more fits. `mesh_sensitivity` may list the numbers of vertices."""

    retrospective: int = 0
    folds: int | None = None
    mesh_sensitivity: bool | Sequence[int] = False


@dataclass(frozen=True)
class Plan:
    """A whole run. `model` is fitted once for each of any `families` and any `responses`."""

    data: DataPlan
    mesh: MeshPlan
    model: ModelPlan
    families: Sequence[str]
    responses: Sequence[str]
    rivals: Mapping[str, ModelPlan]
    fit: FitPlan
    index: IndexRequest
    composition: CompositionRequest
    checks: ChecksPlan
    out: str
    title: str | None
    writes_report: bool
    strict: bool

    @property
    def input_files(self) -> list[str]:
        """The files that the run reads, and so must not overwrite."""
        named = (self.data.file, self.index.grid, self.index.areas, self.mesh.file, self.mesh.land)
        return [name for name in named if isinstance(name, str)]
