import sys
from types import SimpleNamespace

import pytest

from cpgbayes import progress
from cpgbayes.parallel import run_tasks


@pytest.mark.parametrize(("terminal", "patience"), [(True, 0), (False, 0), (True, 1e9)])
def test_only_long_outermost_work_on_a_terminal_shows(terminal, patience, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", patience)
    with progress.progress("Outer", 4) as outer, progress.progress("Inner") as inner:
        inner()
        outer(3)
    shown = capsys.readouterr().err
    if terminal and not patience:
        assert shown.startswith("\rOuter: 75%")
        assert shown.endswith(" \r")
        assert "Inner" not in shown
    else:
        assert not shown


@pytest.mark.parametrize("wanted", [True, False])
def test_a_log_gets_whole_lines_and_short_stages_share_a_clock(wanted, monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with progress.progress_shown(wanted), progress.one_clock():
        for stage in "ABCD":
            with progress.progress(stage, 2) as advance:
                for _ in range(2):
                    now[0] += 10
                    advance()
    lines = ["cpgbayes: B: 50%, 30 s", "cpgbayes: C: 100%, 60 s"]
    assert capsys.readouterr().err.splitlines() == (lines if wanted else [])


def test_many_tasks_in_a_notebook_show_a_plain_line(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", SimpleNamespace())
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0)
    tasks = {"a": lambda: 1, "b": lambda: 2}
    assert dict(run_tasks(tasks, "Refitting", 1, None, progressbar=True)) == {"a": 1, "b": 2}
    shown = capsys.readouterr().err
    assert shown.startswith("\rRefitting: 50%")
    assert shown.endswith(" \r")
