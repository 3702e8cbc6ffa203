import sys

import pytest

from cpgbayes import progress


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
