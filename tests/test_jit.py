"""The disk cache of kernels never serves old code, and is not needed to run."""

import os
import subprocess
import sys
import textwrap

import pytest

SCRIPT = """
import sys, cpgbayes
cpgbayes.__path__.append(sys.argv[1])
{}
from cpgbayes.outer import outer
print(outer())
"""


@pytest.fixture
def run(tmp_path):
    def write(name, body):
        text = "from cpgbayes.jit import kernel\n" + textwrap.dedent(body)
        (tmp_path / f"{name}.py").write_text(text)

    def run(value, prelude=""):
        write("inner", f"@kernel\ndef inner(): return {value}")
        environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "1"}
        command = [sys.executable, "-c", SCRIPT.format(prelude), str(tmp_path)]
        done = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
        return int(done.stdout), "compiling" in done.stderr

    write("outer", "from cpgbayes.inner import inner\n@kernel\ndef outer(): return inner()")
    return run


def test_a_change_to_a_called_kernel_recompiles_and_says_so(run):
    assert [run(1), run(1), run(2)] == [(1, True), (1, False), (2, True)]


def test_kernels_run_where_no_folder_is_writable(run):
    refuse = """
from numba.core import caching
def refuse(self):
    raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
"""
    assert [run(1, refuse), run(1, refuse)] == [(1, True), (1, True)]


def test_a_full_disk_costs_only_the_cache(run):
    fill = """
from numba.core import caching
def fill(self, name, data):
    raise OSError(28, "No space left on device")
caching.IndexDataCacheFile._save_data = fill
"""
    # The last run would get the first one's code, if the index of the second were left.
    assert [run(1), run(2, fill), run(2)] == [(1, True), (2, True), (2, True)]
