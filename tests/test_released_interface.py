"""A program or command line written for an earlier release still finds everything it names."""

import json
from pathlib import Path

import pytest

from tests.released_interface import interface

RELEASES = sorted((Path(__file__).parent / "interfaces").glob("*.json"))


def breaks(released, current):
    """Return what a call that worked with `released` could no longer do."""
    found = []
    for name, before in released.items():
        if name not in current:
            found.append(f"{name} is gone")
        elif isinstance(before, list):
            found += [f"{name} lost {word}" for word in before if word not in current[name]]
        elif before is not None:
            found += [f"{name} {fault}" for fault in changed_arguments(before, current[name])]
    return found


def changed_arguments(before, now):
    if now is None:
        return ["is no longer a function"]
    faults = [f"lost {name}" for name in before["named"] if name not in now["named"]]
    if now["positional"][: len(before["positional"])] != before["positional"]:
        faults.append("changed the order of its arguments")
    newly_required = set(now["required"]) - set(before["required"])
    if before["open"]:
        # What `*arguments` or `**options` once took unseen may now be spelt out.
        newly_required &= set(before["named"])
    return faults + [f"now needs {name}" for name in sorted(newly_required)]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_name_argument_flag_and_key_remains(release):
    assert breaks(json.loads(release.read_text("utf-8")), interface()) == []


def test_each_kind_of_break_is_noticed():
    before = {"positional": ["a", "b"], "named": ["a", "b", "c"], "required": ["a"], "open": False}
    after = {"positional": ["b", "a"], "named": ["b", "a"], "required": ["b", "a"], "open": False}
    released = {"f": before, "g": None, "command": ["--out"]}
    assert breaks(released, {"f": after, "command": []}) == [
        "f lost c",
        "f changed the order of its arguments",
        "f now needs b",
        "g is gone",
        "command lost --out",
    ]
