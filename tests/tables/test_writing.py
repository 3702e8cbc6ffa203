import csv

import pandas as pd
import pytest

from cpgbayes import InputError
from cpgbayes.tables import atomic_path, write_csv


def cells(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("text", ["=1+1", "+x", "-x", "@x", " =1", "\t=1", "-1+2"])
def test_no_text_becomes_a_formula(tmp_path, text):
    index = pd.MultiIndex.from_tuples([(text, -1)], names=[text, "n"])
    frame = pd.DataFrame({text: text, "level": pd.Categorical([text]), "x": -2.5e-7}, index)
    original = frame.copy()
    write_csv(frame, tmp_path / "out.csv")
    safe = f"'{text}"
    assert cells(tmp_path / "out.csv") == [
        [safe, "n", safe, "level", "x"],
        [safe, "-1", safe, safe, "-2.5e-07"],
    ]
    pd.testing.assert_frame_equal(frame, original)


def test_other_text_is_as_written(tmp_path):
    levels = ["Côte", "<b>A</b>", "-5", "007", 'a,"b"', "a\r=1"]
    write_csv(pd.DataFrame({"level": levels}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    assert cells(tmp_path / "out.csv") == [[cell] for cell in ["level", *levels]]


def test_an_interrupted_write_leaves_the_earlier_file(tmp_path):
    def interrupted():
        with atomic_path(path) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    path = tmp_path / "fit.nc"
    with atomic_path(path) as temporary:
        temporary.write_text("whole")
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "whole")


def test_a_missing_folder(tmp_path):
    with pytest.raises(InputError, match="folder does not exist"):
        write_csv(pd.DataFrame({"x": [1]}), tmp_path / "absent" / "out.csv")
