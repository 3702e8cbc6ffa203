"""With no room to write, each writer gives one clear error and leaves the earlier file whole."""

import subprocess
import sys
from pathlib import Path

import pytest

import cpgbayes as cpg
from tests import zoo

# A limit on the size of files fails a write part of the way through, as a full disk does.
WITHOUT_ROOM = """
import gc, resource, sys, warnings
from pathlib import Path
import cpgbayes as cpg
from cpgbayes.storage.checkpoints import Journal
from cpgbayes.tables import write_csv
from tests.terms import examples

folder = Path(sys.argv[1])
fit = cpg.load(folder / "file")
writers = [
    fit.save,
    examples.lattice(30).save,
    lambda path: write_csv(fit.predict(), path),
    lambda path: Journal(path).add(1, "a result"),
]
for limit in (0, 3000, 12000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    for write in writers:
        try:
            write(folder / "file")
        except cpg.InputError as error:
            print(error)
with warnings.catch_warnings(record=True) as caught:
    fits = cpg.fit_many({"cod": fit.model}, "mle", folder=folder / "fits", workers=1)
print(list(fits), caught[0].message)
gc.collect()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on a file's size")
def test_no_writer_crashes_or_spoils_the_earlier_file(tmp_path):
    zoo.fit("tweedie").save(tmp_path / "file")
    before = (tmp_path / "file").read_bytes()
    command = [sys.executable, "-B", "-c", WITHOUT_ROOM, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    *errors, last = done.stdout.splitlines()
    assert len(errors) == 12
    assert all(error.startswith("Cannot write") and "too large" in error for error in errors)
    assert last.startswith("['cod'] These fits are returned but were not saved")
    assert (tmp_path / "file").read_bytes() == before
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["file"]
    assert cpg.load(tmp_path / "file").converged
