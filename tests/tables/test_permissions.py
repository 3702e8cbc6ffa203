"""A file that is written again is as private as it was, whoever writes it."""

import os
import stat
import sys

import pandas as pd
import pytest

from cpgbayes.tables import atomic_path, write_csv
from tests import zoo
from tests.terms import examples

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes")

WRITERS = {
    "fit": lambda path: zoo.fit("tweedie").save(path),
    "table": lambda path: write_csv(pd.DataFrame({"catch": [1.5]}), path),
    "mesh": lambda path: examples.lattice().save(path),
}


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("earlier", [0o600, 0o664, 0o400])
def test_the_mode_is_kept(writer, earlier, tmp_path):
    path = tmp_path / "file"
    path.touch()
    path.chmod(earlier)
    WRITERS[writer](path)
    assert path.stat().st_size > 0
    assert mode(path) == earlier


def test_a_new_file_has_the_usual_mode(tmp_path):
    (tmp_path / "plain").touch()
    WRITERS["fit"](tmp_path / "fit.nc")
    assert mode(tmp_path / "fit.nc") == mode(tmp_path / "plain")


def test_others_cannot_read_the_replacement_while_it_is_written(tmp_path):
    (tmp_path / "file").touch(0o600)
    with atomic_path(tmp_path / "file") as temporary:
        temporary.write_text("private")
        assert mode(temporary) == 0o600


@pytest.mark.parametrize("may_keep_group", [True, False])
def test_a_groups_rights_do_not_pass_to_another(may_keep_group, tmp_path, monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    path = tmp_path / "file"
    path.touch()
    path.chmod(0o640)
    other = path.stat().st_gid + 1
    try:
        os.chown(path, -1, other)
    except OSError:
        pytest.skip("needs the right to change a file's group")
    if not may_keep_group:
        monkeypatch.setattr(os, "chown", refuse)
    WRITERS["table"](path)
    assert (path.stat().st_gid == other) == may_keep_group
    assert mode(path) == (0o640 if may_keep_group else 0o600)
