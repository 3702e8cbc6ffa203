"""What differs on Windows, imitated on any system."""

import os
import subprocess
import sys
from pathlib import Path, PureWindowsPath

import pytest

import cpgbayes as cpg
from cpgbayes.storage.model_file import read_model_file
from cpgbayes.tables import portable_names, writing
from tests import zoo

# The libraries load first, since they may use what Linux offers where they find it.
WITHOUT_LINUX = """
import os, signal, sys, warnings
import loky, psutil, cpgbayes.cli.run
from cpgbayes.cli import main

for name in ("fork", "sched_getaffinity"):
    vars(os).pop(name, None)
warnings.filterwarnings("error", category=EncodingWarning, module="cpgbayes")
sys.exit(main(sys.argv[1:]))
"""


def test_the_command_runs_with_a_narrow_code_page_and_no_fork(tmp_path):
    folder = tmp_path / "données 日本"
    folder.mkdir()
    table = zoo.table().eval("catch = catch * (year != 2002)").rename(columns={"catch": "треска"})
    table.to_csv(folder / "tows.csv", index=False, encoding="utf-8")
    text = "[data]\nfile = '.\\tows.csv'\n[model]\nformula = 'треска ~ C(year)'\n"
    (folder / "model.toml").write_text(text, "utf-8-sig", newline="\r\n")
    options = ["--index", "year", "--method", "mle", "--retrospective", "1", "--cores", "2"]
    command = ["run", folder / "model.toml", "--out", folder / "out", *options]
    done = subprocess.run(
        [sys.executable, "-X", "warn_default_encoding", "-c", WITHOUT_LINUX, *command],
        capture_output=True,
        env={**os.environ, "PYTHONIOENCODING": "cp1252"},
        cwd=Path(__file__).parents[1],
    )
    assert done.returncode == 0, done.stderr
    printed = done.stdout.decode("cp1252")
    assert all(words in printed for words in ("données", "Mohn's rho", "from 1 of 1", " inf"))
    page = (folder / "out" / "report.html").read_text("utf-8")
    assert all(words in page for words in ("треска", "Mohn"))


def test_what_users_print_fits_a_narrow_code_page():
    public = [getattr(cpg, name) for name in cpg.__all__]
    public += [x for owner in (cpg.Fit, cpg.Model, cpg.plots) for x in vars(owner).values()]
    texts = [x.__doc__ or "" for x in public if getattr(x, "__module__", "").startswith("cpgbayes")]
    fit = zoo.fit("tweedie")
    texts += map(repr, (fit, fit.model, fit.summary(), fit.index("year"), fit.check()))
    assert [x for x in texts if x.encode("cp1252", "ignore").decode("cp1252") != x] == []


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_names_become_files_that_windows_accepts_and_tells_apart():
    names = ["cod", "Cod", "cod.", "nul", "COM¹", "a:b", "a?b", "..", "", "é", "e\u0301", "x" * 300]
    chosen = portable_names([*names, "Previous"], ["previous"]).values()
    assert len({name.casefold() for name in [*chosen, "previous"]}) == len(names) + 2
    for name in chosen:
        assert 0 < len(name) < 50
        assert not set(name) & set('<>:"/\\|?*. ')
        assert not PureWindowsPath(name).is_reserved()


def test_a_tilde_that_names_no_user_is_part_of_a_file_name(tmp_path):
    (tmp_path / "model.toml").write_text("[data]\nfile = '~$hauls.xlsx'", "utf-8")
    found = read_model_file(str(tmp_path / "model.toml"))["data"]["file"]
    assert Path(found).name == "~$hauls.xlsx"


def test_tasks_run_without_a_console(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert len(cpg.fit_many([zoo.model("poisson")], "mle")) == 1


def test_a_file_that_a_virus_scanner_holds_for_a_moment_is_still_replaced(tmp_path, monkeypatch):
    refusals = [PermissionError(13, "Access is denied")] * 2
    replace = os.replace

    def held_at_first(source, target):
        if refusals:
            raise refusals.pop()
        replace(source, target)

    monkeypatch.setattr(os, "replace", held_at_first)
    monkeypatch.setattr(writing, "_PAUSES_SECONDS", (0, 0))
    with writing.atomic_path(tmp_path / "index.csv") as temporary:
        temporary.write_text("whole")
    assert (tmp_path / "index.csv").read_text() == "whole"
