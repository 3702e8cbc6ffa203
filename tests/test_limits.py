import gzip
import subprocess
import sys

import pytest

from cpgbayes import InputError, limits, read_table
from cpgbayes.formulas import parse_formula

UNDER_A_CAP = """
import resource, sys
import numpy as np, pandas as pd
from cpgbayes import InputError, limits, read_table
from cpgbayes.formulas import Design, parse_formula

limits.check_memory = lambda *arguments: None  # the fixed limits must do it alone
rows = np.arange(1_000_000)
table = pd.DataFrame({"depth": rows / 7, "a": rows % 997, "b": rows % 991, "c": rows % 89})
with open("/proc/self/statm") as status:
    cap = int(status.read().split()[0]) * resource.getpagesize() + 400_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for case in sys.argv[1:]:
    try:
        if case.endswith(".csv"):
            read_table(case)
        else:
            Design(parse_formula(case, response=False), table)
    except InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's cap on address space")
def test_huge_inputs_are_refused_under_a_cap_on_memory_and_time(tmp_path):
    huge = tmp_path / "huge.csv"
    with huge.open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)  # a hole, which takes no room on disk
    cases = {
        "C(depth)": "levels of C(depth)",
        "C(a)*C(b)": "C(a):C(b)",
        "(C(a)|b)": "(1+C(a)|b)",
        "poly(a, 6):poly(b, 6):poly(c, 6)": "poly(a, 6):poly(b, 6):poly(c, 6)",
        "bs(depth, df=1e6)": "bs(depth, df=1e6)",
        "poly(depth, 1e5)": "poly(depth, 1e5)",
        str(huge): "huge.csv",
    }
    command = [sys.executable, "-c", UNDER_A_CAP, *cases]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stderr
    for message, name in zip(result.stdout.splitlines(), cases.values(), strict=True):
        assert name in message
        assert "limit" in message


@pytest.mark.parametrize(
    "text",
    [
        "(" * 5000 + "x" + ")" * 5000,
        "-" * 5000 + "x",
        "I(" + "x*" * 5000 + "x)",
        "x + " * 10_000 + "x",
        "*".join(f"x{i}" for i in range(40)),
        "(" + "+".join(f"x{i}" for i in range(40)) + ")^1e9",
    ],
    ids=["brackets", "signs", "products", "length", "crossing", "power"],
)
def test_huge_formulas_are_refused(text):
    with pytest.raises(InputError, match="the limit is"):
        parse_formula(text, response=False)


def test_a_long_plain_formula_is_within_the_limits():
    text = " + ".join(f"x{i}" for i in range(1500))
    assert len(parse_formula(text, response=False).fixed_terms) == 1500


def test_the_size_limit_applies_once_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(b"x\n" + b"1\n" * 1000))
    with pytest.raises(InputError, match="Unpacked"):
        read_table(tmp_path / "t.csv.gz")
