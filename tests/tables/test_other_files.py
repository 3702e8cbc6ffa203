import gzip
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from cpgbayes import FitWarning, InputError, read_table
from cpgbayes.formulas import numeric_column

pytestmark = pytest.mark.filterwarnings("error::cpgbayes.errors.FitWarning")

FILES = Path(__file__).parent / "files"
HAULS = pd.DataFrame(
    {
        "year": [2003, 2004, 2005, 2006],
        "count": [3, np.nan, 0, 12],
        "catch_kg": [1.5, 0, np.nan, 20.25],
        "vessel": ["007", "012", None, "Côte"],
        "zone": pd.Categorical(["shelf", "slope", None, "shelf"], ["slope", "shelf", "unused"]),
        "night": pd.array([True, False, None, True]),
        "day": pd.to_datetime(["2003-05-14", None, "2005-05-30", "2006-06-18"]),
        "depth": [0.0, 1, 2, 3],
    }
)


def assert_is_hauls(table):
    pd.testing.assert_frame_equal(table.astype({"day": HAULS.day.dtype}), HAULS)


@pytest.mark.parametrize(
    ("name", "sheet"),
    [
        ("hauls.rds", None),
        ("one.rda", None),
        ("two.rda", "hauls"),
        ("workspace.rda", None),
        ("list.rda", "surveys$north"),
        ("list.rda", "north"),
    ],
)
def test_r_files(name, sheet):
    assert_is_hauls(read_table(FILES / name, sheet=sheet))


def test_a_tibble_with_a_list_column():
    with pytest.warns(FitWarning, match="geometry"):
        assert_is_hauls(read_table(FILES / "tibble.rds"))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("two.rda", "'hauls', 'strata'"),
        ("vector.rds", "no data frame"),
        ("sequence.rds", "limit"),
        ("list.rda", r"'surveys\$north', 'surveys\$south', 'surveys\$older\[\[1\]\]'. Choose"),
    ],
)
def test_unusable_r_files(name, message):
    with pytest.raises(InputError, match=message):
        read_table(FILES / name)


def test_r_times_keep_their_own_clock():
    hauled = read_table(FILES / "sets.rds")["hauled"]
    assert hauled[0].strftime("%Y-%m-%d %H:%M") == "2020-12-31 20:00"
    assert hauled.isna().tolist() == [False, True]
    with pytest.warns(FitWarning, match="hauled .* read as UTC"):
        assert read_table(FILES / "zoneless.rds")["hauled"][0] == hauled[0]


def test_a_level_for_missing_values_and_a_repeated_name():
    table = read_table(FILES / "sets.rds")
    assert table["bait"].tolist() == ["squid", "NA"]
    assert table["kg"].to_numpy().tolist() == [[1, 0.5], [2, 0]]
    with pytest.raises(InputError, match="2 columns named 'kg'"):
        numeric_column(table, "kg")


@pytest.mark.parametrize("name", ["gear.txt", "gear.tsv", "gear.csv"])
def test_quotes_as_r_writes_them(name):
    table = read_table(FILES / name)
    assert table["net"].tolist() == ['12" mesh', 'the "old" one', '6"', "a\\", '"a" "b"']
    assert table["kg"].tolist() == [1.5, 0, 2, 3, 4]


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        ({}, None),
        ({"B2": "><v>0</v>", "B3": "><v>0</v>"}, None),
        ({"B2": "><v>3</v>"}, None),
        ({"B2": "><v>3</v>", "B3": "><v>0</v>"}, [3, 0]),
        ({"B2": "><v>3</v>", "B3": ' t="str"><v></v>'}, [3, np.nan]),
    ],
)
def test_formulas_need_their_stored_values(tmp_path, stored, expected):
    book, bare, path = openpyxl.Workbook(), tmp_path / "bare.xlsx", tmp_path / "hauls.xlsx"
    for row in [["boxes", "kg"], [1, "=3*A2"], [0, "=3*A3"]]:
        book.active.append(row)
    book.save(bare)
    with zipfile.ZipFile(bare) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            text = old.read(name).decode()
            for cell, value in stored.items():
                text = re.sub(f'(<c r="{cell}")>(<f>.*?</f>).*?</c>', rf"\1{value}\2</c>", text)
            new.writestr(name, text)
    if expected is None:
        with pytest.raises(InputError, match=r"B3 of hauls\.xlsx have no stored values\. Open"):
            read_table(path)
    else:
        np.testing.assert_array_equal(read_table(path)["kg"], expected)


def test_parquet_keeps_a_named_index_as_a_column(tmp_path):
    HAULS.set_index("year").to_parquet(tmp_path / "hauls.dat")
    assert_is_hauls(read_table(tmp_path / "hauls.dat"))


def test_excel(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "hauls.xlsx"
    book.active.append(["Simulated hauls"])
    sheet = book.create_sheet("data")
    rows = [["Title"], [], ["vessel ", "kg", "depth"], [7, 1.125, 5], ["012", "2.5", "lost"]]
    for row in [*rows, [], [115, 0, 6]]:
        sheet.append([None, *row])
    sheet["B4"].number_format = "000"
    book.save(path)
    table = read_table(path)
    assert table.iloc[:, :2].to_dict("list") == {
        "vessel": ["007", "012", "115"],
        "kg": [1.125, 2.5, 0],
    }
    with pytest.raises(InputError, match=r"'lost' .*row 5 of hauls\.xlsx"):
        numeric_column(table, "depth")
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match="several sheets"):
        read_table(path)
    with pytest.raises(InputError, match="Did you mean 'data'"):
        read_table(path, sheet="Data")
    pd.testing.assert_frame_equal(read_table(path, sheet="data"), table)


def test_damaged_files(tmp_path):
    path = tmp_path / "hauls.xlsx"
    HAULS.to_excel(path)
    r_file = gzip.decompress((FILES / "hauls.rds").read_bytes())
    for whole in (path.read_bytes(), HAULS.to_parquet(), r_file):
        path.write_bytes(whole[: len(whole) // 2])
        with pytest.raises(InputError, match="damaged"):
            read_table(path)


def test_an_r_matrix_with_column_names_is_a_table():
    columns = {"Lat": [54.5, 55, 55.5], "Lon": [-165, -164.5, np.nan], "Area_km2": [13.7, 13.5, 0]}
    pd.testing.assert_frame_equal(read_table(FILES / "matrix.rds"), pd.DataFrame(columns))
    counts = read_table(FILES / "matrices.rda", sheet="counts")
    pd.testing.assert_frame_equal(counts, pd.DataFrame({"cod": [1, np.nan], "column_2": [3, 4]}))
    with pytest.raises(InputError, match="'cells', 'counts'"):
        read_table(FILES / "matrices.rda")
    with pytest.raises(InputError, match="no matrix with column names"):
        read_table(FILES / "unnamed.rds")


def test_a_data_frame_comes_before_a_matrix():
    assert list(read_table(FILES / "mixed.rda")) == ["stratum", "area"]
    assert list(read_table(FILES / "mixed.rda", sheet="cells")) == ["Lat", "Lon", "Area_km2"]
