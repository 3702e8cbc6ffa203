"""The public interface as plain data: names, arguments, flags and the keys of model files.

``python tests/released_interface.py FILE``, run with a release, records it in `interfaces`.
"""

import contextlib
import inspect
import io
import json
import re
import sys
from pathlib import Path

import cpgbayes as cpg
from cpgbayes.cli import main
from cpgbayes.storage.model_file import KEYS


def public_objects():
    """Return everything that the manual promises, by its dotted name."""
    found = {name: getattr(cpg, name) for name in cpg.__all__}
    for module in ("datasets", "plots", "stats"):
        for name in found[module].__all__:
            found[f"{module}.{name}"] = getattr(found[module], name)
    for name, owner in list(found.items()):
        if name in ("Fit", "Model") or name.startswith("stats."):
            members = [member for member in dir(owner) if not member.startswith("_")]
            found |= {f"{name}.{member}": getattr(owner, member) for member in members}
        elif inspect.isclass(owner) and hasattr(owner, "dist"):
            found[f"{name}.dist"] = owner.dist
    if "Mesh" in found:
        triangle = cpg.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
        for member in ("crs", "save", "triangles", "vertices", "with_barrier"):
            found[f"Mesh.{member}"] = getattr(triangle, member)
    return {name: value for name, value in found.items() if not is_internal(value)}


def is_internal(value):
    return "For internal use." in (getattr(value, "__doc__", None) or "")


def arguments_of(function):
    """Return the arguments that go by position, all that go by name, and those with no default."""
    parameters = inspect.signature(function).parameters.values()
    named = [x for x in parameters if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)]
    return {
        "positional": [x.name for x in named if x.kind is x.POSITIONAL_OR_KEYWORD],
        "named": [x.name for x in named],
        "required": [x.name for x in named if x.default is x.empty],
        "open": len(named) < len(parameters),  # it takes *arguments or **options
    }


def flags_of(command):
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(re.findall(r"^  (--[\w-]+)", printed.getvalue(), re.MULTILINE))


def has_promised_arguments(name, value):
    """`Fit` and `Model` are made by the package, so their constructors are not promised."""
    return (inspect.isroutine(value) and callable(value)) or name in ("Mesh", "Prior")


def interface():
    described = {}
    for name, value in public_objects().items():
        described[name] = arguments_of(value) if has_promised_arguments(name, value) else None
    for command in ("fit", "run", "demo"):
        described[f"cpgbayes {command}"] = flags_of(command)
    described["model file"] = sorted(KEYS)
    for section, keys in KEYS.items():
        if isinstance(keys, dict):
            described[f"model file [{section}]"] = sorted(keys)
    return described


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
