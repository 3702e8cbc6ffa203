"""Files that let a long run resume, named so that only the same run finds them."""

import hashlib
import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import prior_table
from cpgbayes.analysis.specification import ModelLike, as_specification
from cpgbayes.errors import InputError
from cpgbayes.meshes import Mesh
from cpgbayes.tables import make_folder
from cpgbayes.versions import __version__

_LONGEST_STEM = 60


def checkpoint_path(
    folder: str | os.PathLike[str], name: str, suffix: str, source: ModelLike, settings: object
) -> Path:
    """Return a path in `folder` that changes with the model, its data and the settings."""
    model = as_specification(source)
    structure = model.structure
    # A function's text holds its address. What it computes is in the design, below.
    arguments = {key: value for key, value in model.recipe.arguments.items() if key != "functions"}
    described = [__version__, model.recipe.factory, arguments, prior_table(structure), settings]
    digest = hashlib.sha256(json.dumps(described, default=_as_text).encode())
    digest.update(_as_text(structure.table).encode() + structure.y.tobytes())
    rows = structure.training
    for part in (*(matrix.data for matrix in rows.matrices), *rows.offsets, rows.link_offset):
        digest.update(part.tobytes())
    stem = re.sub(r"[^\w-]+", "_", name)[:_LONGEST_STEM]
    return make_folder(folder) / f"{stem}-{digest.hexdigest()[:16]}{suffix}"


def _as_text(value: object) -> str:
    """Return text that tells apart values that JSON cannot hold, and is the same in every run."""
    if isinstance(value, pd.DataFrame | pd.Series):
        rows = pd.util.hash_pandas_object(value).to_numpy().tobytes()
        return hashlib.sha256(rows).hexdigest() + str(getattr(value, "columns", ""))
    if isinstance(value, Mesh):
        return hashlib.sha256(value.vertices.tobytes() + value.triangles.tobytes()).hexdigest()
    if isinstance(value, np.ndarray | np.generic):
        return repr(value.tolist())
    return value.to_text() if hasattr(value, "to_text") else repr(value)


class Journal:
    """Numbered results, one JSON line each. A line that an interruption cut short is ignored."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def read(self) -> dict[int, Any]:
        """Return the results so far, as JSON gives them back."""
        if not self.path.exists():
            return {}
        entries = {}
        for line in self.path.read_bytes().splitlines():
            try:
                number, value = json.loads(line)
            except (ValueError, TypeError):
                continue
            entries[number] = value
        return entries

    def add(self, number: int, value: object) -> None:
        """Append one result."""
        try:
            with self.path.open("a", encoding="utf-8") as file:
                # Starting with the line end keeps this entry apart from a torn one.
                file.write(f"\n{json.dumps([number, value])}")
        except OSError as error:
            raise InputError(f"Cannot write {str(self.path)!r}: {error.strerror}.") from error
