import gzip
import unicodedata
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpgbayes import FitWarning, InputError, read_table
from cpgbayes.formulas import numeric_column
from cpgbayes.tables import decode_text
from tests.formulas.tables import build

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "year,vessel,région,catch kg\n2003,007,Côte,1234.5\n2004,012,Sud,\n2005,115,Côte,0\n"
EXPECTED = pd.DataFrame(
    {
        "year": [2003, 2004, 2005],
        "vessel": ["007", "012", "115"],
        "région": ["Côte", "Sud", "Côte"],
        "catch kg": [1234.5, np.nan, 0],
    }
)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-le"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "split accents": unicodedata.normalize("NFD", CLEAN),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace("1234", "1\xa0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "declared": "sep=;\n" + SEMICOLONS,
    "title": "Survey, by year\nExported,2024\n\n" + CLEAN,
    "padded title": "Survey;;;\n;;;\n" + SEMICOLONS,
    "comment": "# made by, a program, for a, test\n" + CLEAN,
    "group names": "When,Who,,What\n" + CLEAN,
    "empty rows": CLEAN.replace("\n2004", "\n\n  \n,,,\n2004") + ",,,\n\n",
    "spaces": CLEAN.replace(",", " , ").replace("Sud", '"Sud"'),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "trailing commas in the data": CLEAN.replace("\n", ",\n").replace("kg,", "kg"),
    **{word: CLEAN.replace("Sud,", f"Sud,{word}") for word in ("NA", "n/a", "#N/A", ".", "null")},
}


@pytest.fixture
def read(tmp_path):
    def read(contents, **options):
        path = tmp_path / "hauls.csv"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return read_table(path, **options)

    return read


@pytest.mark.parametrize("form", SAME)
def test_every_form_reads_as_the_clean_file(read, form):
    pd.testing.assert_frame_equal(read(SAME[form]), EXPECTED)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252.*'région'"),
        (CLEAN + "Total,,,1234.5\n", r"line 5 \('Total'\)"),
        (CLEAN + "\nSimulated data\n", "line 6"),
    ],
)
def test_guesses_are_announced(read, contents, message):
    with pytest.warns(FitWarning, match=message):
        pd.testing.assert_frame_equal(read(contents), EXPECTED)


@pytest.mark.parametrize(
    ("contents", "expected"),
    [
        ("x\n1,5\n2,25\n", {"x": [1.5, 2.25]}),
        ("sea area\nNorth Sea\nIrish Sea\n", {"sea area": ["North Sea", "Irish Sea"]}),
        ('"a" "x"\n"1" "p q" 5\n"2" "r" 6\n', {"column_1": [1, 2], "a": ["p q", "r"], "x": [5, 6]}),
        (",x\n0,5\n1,6\n", {"column_1": [0, 1], "x": [5, 6]}),
        ("a,,x\np,1,5\nq,2,6\n", {"a": ["p", "q"], "column_2": [1, 2], "x": [5, 6]}),
        ("area,2001,2002\np,1,2\n", {"area": ["p"], "2001": [1], "2002": [2]}),
        (
            "cell,bait\n37E4,None\n38E5,squid\n",
            {"cell": ["37E4", "38E5"], "bait": ["None", "squid"]},
        ),
        ("id,night\n12345678901234567,true\n", {"id": ["12345678901234567"], "night": [True]}),
        (
            'x,note\n−1.5,"a, b\nc"\n1e3,5" mesh\n',
            {"x": [-1.5, 1000], "note": ["a, b\nc", '5" mesh']},
        ),
        ("x;n\n1,5;1.500\n2;2.250\n", {"x": [1.5, 2], "n": [1500, 2250]}),
        ("x,n\n1.125,1\n2.250,2\n", {"x": [1.125, 2.25], "n": [1, 2]}),
        ("kg, wet;n\n1,5;2\n2,5;3\n", {"kg, wet": [1.5, 2.5], "n": [2, 3]}),
    ],
)
def test_small_cases(read, contents, expected):
    assert read(contents).to_dict("list") == expected


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "where column names should be"),
        ("a;n\np;1.500\nq;2\n", "'1.500' on line 2.*decimal="),
        ('a,n\np,"1,500"\nq,2\n', "'1,500' on line 2"),
        ("a\tn\np\t1.500\nq\t2.125\nr\t2,5\n", "decimal="),
        ("a,x\np,1\nq,2,5\nr,3\n", "Line 3 .* has 3 cells"),
        ("a,x\np,1,5\nq,2,5\n", "Line 2 .* has 3 cells"),
        ("a,x,z\np,1,2\nq,2\nr,3,4\n", "Line 3 .* has 2 cells"),
        ('a,x\np,1\n"q,2\nr,3\n', "line 3 .* quotation"),
        ('a,x,note\np,1,"\nq,2,"\nr,3,ok\n', "line 2 .* quotation"),
        ("x,z\nkg,m\n1,2\n3,4\n", r"skip=\[2\]"),
        (CLEAN.encode() + b"2006,1,C\xf4te,1\n", "Line 5 .* not valid UTF-8"),
        (b"\xd0\xcf\x11\xe0", "old"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged"),
    ],
)
def test_doubtful_files_are_refused(read, contents, message):
    with pytest.raises(InputError, match=message):
        read(contents)


def test_options_settle_the_doubts(read):
    contents = "x;y;z\nморе;n;code\n;kg;kg\nNA;1.500;1.10\nб;-999;1.1\n".encode("cp1251")
    options = {"header": 2, "skip": [3], "missing": [-999], "text": ["море", "code"]}
    table = read(contents, encoding="cp1251", decimal=",", line_numbers=True, **options)
    expected = {"море": ["NA", "б"], "n": [1500, np.nan], "code": ["1.10", "1.1"]}
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected, pd.Index([4, 5], name="line")))


@pytest.mark.parametrize(
    "option",
    [
        {"encoding": "klingon"},
        {"decimal": ";"},
        {"delimiter": "tab"},
        {"header": 0},
        {"text": "yr"},
    ],
)
def test_bad_options(read, option):
    with pytest.raises(InputError, match=str(*option.values())):
        read(CLEAN, **option)


@pytest.mark.parametrize("rows", [3, 1200])
@pytest.mark.parametrize("word", ["lost", "-", "#DIV/0!"])
@pytest.mark.parametrize("mark", ".,")
def test_a_stray_word_stops_only_a_model_that_uses_it(read, rows, word, mark):
    table = read("Title\n\nn;depth\n" + f"1;2{mark}5\n" * rows + f"\n2;{word}\n")
    assert build("n", table).names == ("Intercept", "n")
    message = rf"has '{word}' in row {rows} \(line {rows + 5} of hauls.csv\)"
    with pytest.raises(InputError, match=message):
        build("depth", table)
    with pytest.raises(InputError, match=message):
        numeric_column(table, "depth")


def test_long_columns_are_read_exactly(read):
    values = np.random.default_rng(4).lognormal(0, 20, 1500)
    values[1400] = np.nan
    table = pd.DataFrame({"x": values, "n": range(1500)})
    pd.testing.assert_frame_equal(read(table.to_csv(index=False)), table, check_exact=True)


def test_a_missing_file_gets_a_suggestion(read, tmp_path):
    read(CLEAN)
    with pytest.raises(InputError, match=r"Did you mean 'hauls\.csv'"):
        read_table(tmp_path / "haul.csv")
    with pytest.raises(InputError, match="Cannot read"):
        read_table(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_decode_text(encoding):
    assert decode_text("name = 'é'\r\n".encode(encoding)) == "name = 'é'\n"


PIECES = [*',,;;\t\n\n\n" .-#\0é', "a", "1", "007", "1.500", "1,5", "NA", "true", "Total", "1e999"]


@settings(max_examples=150)
@given(st.lists(st.sampled_from(PIECES), max_size=25).map("".join).map(str.encode) | st.binary())
def test_any_file_gives_a_table_or_an_input_error(tmp_path_factory, contents):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(contents)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        try:
            table = read_table(path)
        except InputError:
            return
    assert not table.empty
