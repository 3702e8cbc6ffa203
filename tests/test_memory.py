"""Work that would not fit under a limit on memory is refused before it starts."""

import subprocess
import sys

import pytest

from cpgbayes import InputError, limits, memory, read_table

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")

FIELD_UNDER_A_LIMIT = """
import resource, psutil
import cpgbayes as cpg

tows = cpg.datasets.survey(tows=600, years=12)
formula = "catch_kg ~ field(X, Y, time=year, process='ar1')"
large = cpg.glmm(formula, tows, mesh=cpg.mesh(tows, vertices=1200))
small = cpg.glmm("catch_kg ~ field(X, Y)", tows, mesh=cpg.mesh(tows, vertices=400))
small.fit("mle")
for kind, held in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
    limit = getattr(psutil.Process().memory_info(), held) + 450_000_000
    resource.setrlimit(kind, (limit, resource.RLIM_INFINITY))
    try:
        large.fit("mle")
    except cpg.InputError as error:
        print(error)
    resource.setrlimit(kind, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))
"""


@linux_only
def test_a_large_field_is_refused_under_ulimit():
    done = subprocess.run(
        [sys.executable, "-c", FIELD_UNDER_A_LIMIT], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    for message, flag in zip(done.stdout.splitlines(), ("-v", "-d"), strict=True):
        assert f"`ulimit {flag}` leaves 0." in message
        assert "coarser mesh" in message


@linux_only
@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": "3000000000"}),
        ("0::/job/step", {"job/memory.max": "3000000000", "job/step/memory.max": "max"}),
        ("4:memory:/docker/abc\n1:cpu:/", {"memory/memory.limit_in_bytes": "3000000000"}),
    ],
    ids=["container", "batch job", "older container"],
)
def test_a_control_groups_limit_counts(membership, files, tmp_path, monkeypatch):
    import psutil

    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", tmp_path)
    allowance = memory.memory_allowance()
    left = max(3e9 - psutil.Process().memory_info().rss, 0)
    assert allowance.size == pytest.approx(left, abs=2e7)
    assert "container" in allowance.source


def test_without_limits_it_is_the_machines_memory(tmp_path, monkeypatch):
    import psutil

    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "absent")
    assert memory.memory_allowance().size == psutil.virtual_memory().total


@pytest.mark.parametrize(
    ("guard", "small", "large"),
    [
        (limits.check_entries, ("x", 10**5, 10), ("x", 10**6, 100)),
        (limits.check_parameters, ("x", 1000), ("x", 5000)),
        (limits.check_effects, ("x", 10**5), ("x", 4 * 10**6)),
        (limits.check_factor, (10**4, 10**6), (10**4, 10**8)),
    ],
)
def test_every_guard_asks_what_is_left(guard, small, large, monkeypatch):
    monkeypatch.setattr(limits, "memory_allowance", lambda: memory.Allowance(10**8, "a job leaves"))
    guard(*small)
    with pytest.raises(InputError, match=r"GB of memory, and a job leaves 0\.10 GB"):
        guard(*large)


def test_so_does_the_reader_of_files(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "memory_allowance", lambda: memory.Allowance(10**8, "a job leaves"))
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(5 * 10**7)
    with pytest.raises(InputError, match=r"large\.csv holds.*a job leaves"):
        read_table(tmp_path / "large.csv")
