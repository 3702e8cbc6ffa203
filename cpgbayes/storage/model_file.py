"""Model files: an analysis written in TOML. They are data, and can run no code.

Keys may be added in a later release, but a file that works must keep working.
"""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cpgbayes.errors import InputError, check_choice
from cpgbayes.limits import MODEL_FILE_CHARACTERS, check_limit
from cpgbayes.tables import decode_text, read_bytes

FORMAT = 1

# What a key takes: one type, any of several, or a table with these keys.
type Wanted = type | tuple[type, ...] | Mapping[str, Wanted]

_NUMBER = (int, float)
_MODEL: dict[str, Wanted] = {
    "kind": str,
    "formula": str,
    "response": str,
    "family": (str, dict),
    "family_by": str,
    "trials": str,
    "dispersion": str,
    "summand": str,
    "presence": str,
    "stratum": str,
    "effort": str,
    "frequency": str,
    "precision": str,
    "zero_inflation": str,
    "count": str,
    "link": (str, *_NUMBER),
    "priors": dict,
    "fixed": dict,
}
KEYS: dict[str, Wanted] = {
    "format": int,
    "title": str,
    "strict": bool,
    "data": {
        "file": str,
        "simulated": str,
        "source": str,
        "rows": str,
        "sheet": str,
        "encoding": str,
        "delimiter": str,
        "decimal": str,
        "header": int,
        "skip": (list, int),
        "missing": (list, str, *_NUMBER),
        "text": (list, str),
        "simulation": dict,
        "lon": str,
        "lat": str,
        "crs": (str, int),
    },
    "mesh": {
        "file": str,
        "cutoff": _NUMBER,
        "vertices": int,
        "land": str,
        "range_fraction": _NUMBER,
    },
    "model": {**_MODEL, "family": (str, list, dict), "responses": list},
    "checks": {"retrospective": int, "folds": int, "mesh_sensitivity": (bool, list)},
    "rivals": dict,
    "fit": {
        "seed": int,
        "draws": int,
        "tune": int,
        "chains": int,
        "cores": int,
        "particles": int,
        "method": (list, str),
        "reml": bool,
        "target_accept": float,
        "tolerance": float,
    },
    "index": {
        "by": str,
        "average": str,
        "stratum": str,
        "weights": (str, *_NUMBER),
        "at": dict,
        "areas": (dict, str),
        "relative": (str, bool, list, *_NUMBER),
        "grid": (str, dict),
        "levels": list,
        "design": (str, bool),
        "bias_correct": (bool, str),
        "fleet": int,
        "month": _NUMBER,
        "draws": bool,
        "sum_over": (str, list),
    },
    "composition": {
        "category": (str, list),
        "kind": str,
        "bins": list,
        "sexes": int,
        "sex": int,
        "partition": int,
        "ageing_error": int,
    },
}
# The sections and keys that name a file.
_FILE_KEYS = (
    ("data", "file"),
    ("mesh", "file"),
    ("mesh", "land"),
    ("index", "grid"),
    ("index", "areas"),
)
_TYPE_WORDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number with a decimal point",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}


def read_model_file(path: str) -> dict[str, Any]:
    """Return a model file's checked contents, with the files it names found beside it."""
    name = Path(path).name
    text = decode_text(read_bytes(path), source=name)
    check_limit(f"{name} has", len(text), "characters", MODEL_FILE_CHARACTERS, "Is it the data?")
    try:
        contents = tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid TOML: {error}.{_hint(text, error)}") from None
    number = contents.get("format", FORMAT)
    if isinstance(number, int) and number > FORMAT:
        raise InputError(
            f"{name} is of format {number}, too new for this release. Upgrade cpgbayes."
        )
    _check_table(contents, KEYS, name)
    for rival, keys in contents.get("rivals", {}).items():
        _check_table({rival: keys}, {rival: _MODEL}, f"[rivals] of {name}")

    folder = Path(os.path.expanduser(path)).parent
    for section, key in _FILE_KEYS:
        file = contents.get(section, {}).get(key)
        if isinstance(file, str):
            relative = os.path.expanduser(file.strip().replace("\\", "/"))
            contents[section][key] = str(folder / relative)
    return contents


def _check_table(table: Mapping[str, object], keys: Mapping[str, Wanted], where: str) -> None:
    """Refuse a key that is unknown or misplaced, or whose value has the wrong type."""
    for key, value in table.items():
        if key not in keys:
            _refuse_if_misplaced(key, where)
        check_choice(f"key in {where}:", key, keys)
        wanted = keys[key]
        types = _types(wanted)
        # Not `isinstance`, for which true is a whole number.
        if type(value) not in types:
            words = " or ".join(_TYPE_WORDS[item] for item in types)
            raise InputError(f"In {where}, {key} must be {words}, not {value!r:.60}.")
        if isinstance(wanted, Mapping) and isinstance(value, dict):
            _check_table(value, wanted, f"[{key}] of {where}")


def _types(wanted: Wanted) -> tuple[type, ...]:
    if isinstance(wanted, Mapping):
        return (dict,)
    return wanted if isinstance(wanted, tuple) else (wanted,)


def _refuse_if_misplaced(key: str, where: str) -> None:
    sections = [name for name, keys in KEYS.items() if isinstance(keys, Mapping) and key in keys]
    if sections or key in KEYS:
        home = f"under [{sections[0]}]" if sections else "at the top, before any [section]"
        raise InputError(f"In {where}, {key!r} is in the wrong place: it goes {home}.")


def _hint(text: str, error: Exception) -> str:
    """Return advice on the line that TOML's parser stopped at, if it names one."""
    line_number = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(line_number[1]) - 1].strip() if line_number else ""
    if not line:
        return ""
    if re.search("[“”‘’]", line):
        return f" Use straight quotes in: {line:.100}"
    if "\\" in line:
        return f" Write a path with / or in single quotes: {line:.100}"
    return f" Text and names with symbols need quotes; the line is: {line:.100}"
