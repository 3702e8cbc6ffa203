"""The folder of results, in which one run's files never mix with another's."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from cpgbayes.cli.lock import locked
from cpgbayes.errors import InputError
from cpgbayes.inference.methods import METHOD_NAMES
from cpgbayes.tables import make_folder, replace_file, shield_folder

UNFINISHED = "unfinished"
PREVIOUS = "previous"
SPARE_FOLDERS = (UNFINISHED, PREVIOUS)
_OVERVIEWS = ("families", "responses")
_TABLES = (
    "summary",
    "index",
    "index_covariance",
    "index_draws",
    "composition",
    "composition_covariance",
    "comparison",
    "random_effects",
    "centre_of_gravity",
    "area_occupied",
    "cell_density",
    "strata",
    "total",
    "stock_synthesis",
    "stock_synthesis_composition",
    "design_index",
    "retrospective",
    "retrospective_index",
    "mesh_sensitivity",
    *_OVERVIEWS,
)
_PATTERNS = (
    "report.html",
    "stock_synthesis.txt",
    "stock_synthesis_composition.txt",
    "fitted_mesh.json",
    "rival-[0-9]*.nc",
    *(f"{method}.nc" for method in METHOD_NAMES if method != "prior"),
    *(f"{name}.csv" for name in _TABLES),
)


def results_in(folder: Path) -> list[Path]:
    """Return the files in a folder that a run writes."""
    return sorted(path for pattern in _PATTERNS for path in folder.glob(pattern))


@contextmanager
def results_folder(path: Path, inputs: Iterable[str]) -> Iterator[Path]:
    """Yield the folder to write to, which no other command may use meanwhile.

    Where there are earlier results, that is ``unfinished`` inside it, whose files replace them
    only when the run is complete. Earlier files that nothing replaces move to ``previous``.
    """
    folder = make_folder(path)
    with locked(folder), _staged(folder, inputs) as work:
        yield work


@contextmanager
def _staged(folder: Path, inputs: Iterable[str]) -> Iterator[Path]:
    earlier = results_in(folder)
    for name in inputs:
        if any(Path(os.path.expanduser(name)).resolve() == result.resolve() for result in earlier):
            raise InputError(f"The results would overwrite {name!r}. Choose another --out.")
    work = folder
    if earlier:
        work = make_folder(folder / UNFINISHED)
        shield_folder(work, earlier)
    # What an interrupted run left there must not pass for this run's.
    _set_aside(results_in(work), folder)
    stale = _earlier_results(folder)
    try:
        yield work
        if work != folder:
            _set_aside([file for file in stale if not (work / file.name).exists()], folder)
            for file in results_in(work):
                _move(file, folder / file.name, replace_file)
    except BaseException as error:
        if saved := [file.name for file in results_in(work) if file.suffix == ".nc"]:
            error.add_note(f"The fits that finished are kept in {work}: {', '.join(saved)}.")
        raise
    finally:
        if work != folder:
            with suppress(OSError):
                work.rmdir()


def retire(folder: Path) -> None:
    """Move an earlier run's results to ``previous``, where this run has none to replace them."""
    if not folder.is_dir():
        return
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(folder))
        except InputError:
            return  # the files are another command's, which is still at work
        _set_aside(_earlier_results(folder), folder)


def _earlier_results(folder: Path) -> list[Path]:
    """Return the files that an earlier run wrote.

    Without a saved fit beside it or in a family's folder, a file with our name is the user's.
    """
    files = results_in(folder)
    has_fits = any(file.suffix == ".nc" for file in files)
    if not has_fits and any(file.stem in _OVERVIEWS for file in files):
        has_fits = any(folder.glob("*/*.nc")) or any(folder.glob("*/*/*.nc"))
    return files if has_fits else []


def _set_aside(files: list[Path], folder: Path) -> None:
    # Each keeps its own permissions, whatever those of the file that was set aside before it.
    for file in files:
        _move(file, make_folder(folder / PREVIOUS) / file.name, os.replace)


def _move(source: Path, target: Path, replace: Callable[[Path, Path], None]) -> None:
    try:
        replace(source, target)
    except OSError as error:
        raise InputError(
            f"Cannot replace {target}: {error.strerror}. Close any program that has it open, and "
            f"move the files of {source.parent} yourself or run again."
        ) from error
