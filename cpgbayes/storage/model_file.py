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
_NUMBER = (int, float)
_MODEL: dict[str, Any] = {
    **dict.fromkeys(("kind", "formula", "response", "family", "dispersion", "summand"), str),
    **dict.fromkeys(("presence", "stratum", "effort", "frequency", "precision"), str),
    **dict.fromkeys(("zero_inflation", "count"), str),
    **{"link": (str, *_NUMBER), "priors": dict, "fixed": dict},
}
# Key -> the types that its value may have, or the keys of its own table.
KEYS: dict[str, Any] = {
    "format": int,
    "title": str,
    "strict": bool,
    "data": {
        **dict.fromkeys(("file", "simulated", "source", "rows", "sheet", "encoding"), str),
        **{"delimiter": str, "decimal": str, "header": int, "skip": (list, int)},
        **{"missing": (list, str, *_NUMBER), "text": (list, str), "simulation": dict},
        **{"lon": str, "lat": str, "crs": (str, int)},
    },
    "mesh": {"file": str, "cutoff": _NUMBER, "vertices": int},
    "model": {**_MODEL, "family": (str, list), "responses": list},
    "checks": {"retrospective": int, "folds": int, "mesh_sensitivity": (bool, list)},
    "rivals": dict,
    "fit": {
        **dict.fromkeys(("seed", "draws", "tune", "chains", "cores", "particles"), int),
        **{"method": (list, str), "reml": bool, "target_accept": float, "tolerance": float},
    },
    "index": {
        **dict.fromkeys(("by", "average", "stratum"), str),
        "weights": (str, *_NUMBER),
        **{"at": dict, "areas": (dict, str), "relative": (str, bool, *_NUMBER)},
        **{"grid": (str, dict), "levels": list, "design": (str, bool)},
        **{"bias_correct": (bool, str), "fleet": int, "month": _NUMBER},
    },
}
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
    if isinstance(number := contents.get("format", FORMAT), int) and number > FORMAT:
        raise InputError(
            f"{name} is of format {number}, too new for this release. Upgrade cpgbayes."
        )
    _check(contents, KEYS, name)
    for rival, keys in contents.get("rivals", {}).items():
        _check({rival: keys}, {rival: _MODEL}, f"[rivals] of {name}")
    for section, key in (("data", "file"), ("mesh", "file"), ("index", "grid"), ("index", "areas")):
        if isinstance(file := contents.get(section, {}).get(key), str):
            relative = os.path.expanduser(file.strip().replace("\\", "/"))
            contents[section][key] = str(Path(os.path.expanduser(path)).parent / relative)
    return contents


def _check(table: Mapping[str, Any], keys: Mapping[str, Any], place: str) -> None:
    for key, value in table.items():
        homes = [name for name, own in KEYS.items() if isinstance(own, dict) and key in own]
        if key not in keys and (homes or key in KEYS):
            home = f"under [{homes[0]}]" if homes else "at the top, before any [section]"
            raise InputError(f"In {place}, {key!r} is in the wrong place: it goes {home}.")
        check_choice(f"key in {place}:", key, keys)
        wanted = dict if isinstance(keys[key], dict) else keys[key]
        types = wanted if isinstance(wanted, tuple) else (wanted,)
        if type(value) not in types:
            words = " or ".join(_TYPE_WORDS[item] for item in types)
            raise InputError(f"In {place}, {key} must be {words}, not {value!r:.60}.")
        if isinstance(keys[key], dict):
            _check(value, keys[key], f"[{key}] of {place}")


def _hint(text: str, error: Exception) -> str:
    found = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
    if re.search("[“”‘’]", line):
        return f" Use straight quotes in: {line:.100}"
    if "\\" in line:
        return f" Write a path with / or in single quotes: {line:.100}"
    return f" Text and names with symbols need quotes; the line is: {line:.100}" if line else ""
