"""The folder of results: one command at a time, and as private as it was."""

import errno
import stat
import subprocess
import sys
from pathlib import Path

import filelock
import pytest

from cpgbayes.cli import main
from cpgbayes.cli.folder import results_folder, retire
from cpgbayes.cli.lock import LOCK_NAME
from tests import zoo

OTHER_COMMAND = """
import sys
from pathlib import Path
from cpgbayes.cli.lock import locked
with locked(Path("out")):
    print("started", flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    zoo.table().to_csv("hauls.csv", index=False)


def fit(formula=zoo.FIXED):
    return main(["fit", "hauls.csv", formula, "--out", "out", "--method", "mle", "--no-report"])


def test_a_second_command_is_refused_until_the_first_is_gone(capsys):
    assert fit() == 0
    before = Path("out/summary.csv").read_bytes()
    command = [sys.executable, "-c", OTHER_COMMAND]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        assert other.stdout.readline().strip() == b"started"
        assert fit("catch ~ 1") == 2
        assert "Another cpgbayes command is writing to out" in capsys.readouterr().err
        retire(Path("out"))
        assert Path("out/summary.csv").read_bytes() == before
        other.kill()
        other.wait()
    assert Path("out", LOCK_NAME).exists()
    assert fit("catch ~ 1") == 0
    assert Path("out/summary.csv").read_bytes() != before
    assert not Path("out", LOCK_NAME).exists()


def test_a_disk_without_locks_is_used_with_a_warning(monkeypatch, capsys):
    def refuse(lock):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    assert fit() == 0
    assert "cannot be locked" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes")
def test_private_results_stay_private_during_and_after_the_next_run():
    assert fit() == 0
    Path("out/mle.nc").chmod(0o600)
    with results_folder(Path("out"), []) as work:
        assert stat.S_IMODE(work.stat().st_mode) == 0o700
        (work / "mle.nc").touch()
    assert fit() == 0
    assert stat.S_IMODE(Path("out/mle.nc").stat().st_mode) == 0o600


def test_running_out_of_memory_is_one_clear_error(monkeypatch, capsys):
    def exhaust(*arguments, **options):
        raise MemoryError

    monkeypatch.setattr("cpgbayes.model.Model.fit", exhaust)
    assert fit() == 2
    assert "The memory ran out" in capsys.readouterr().err
