"""Several tables in one file, laid out as ICES's exchange files are. The values are made up."""

import openpyxl
import pytest

from cpgbayes import FitWarning, InputError, read_table

pytestmark = pytest.mark.filterwarnings("error::cpgbayes.errors.FitWarning")

HAULS = ["RecordType,Year,HaulNo,Depth,HaulDur", "HH,2003,1,55,30", "HH,2003,2,80,29"]
LENGTHS = ["RecordType,Year,HaulNo,LngtClass", *(f"HL,2003,1,{cm}" for cm in range(20, 26))]
AGES = ["RecordType,Year,HaulNo,LngtClass,Age,IndWgt", "CA,2003,1,20,1,85", "CA,2003,2,24,2,140"]


def write(folder, lines, form="text"):
    rows = [line.split(",") for line in lines]
    if form == "workbook":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(folder / "t.xlsx")
        return folder / "t.xlsx"
    if form == "padded":  # as a spreadsheet saves it
        width = max(map(len, rows))
        rows = [row + [""] * (width - len(row)) for row in rows]
    (folder / "t.csv").write_text("".join(",".join(row) + "\n" for row in rows), "utf-8")
    return folder / "t.csv"


@pytest.mark.parametrize("form", ["text", "padded", "workbook"])
def test_each_table_is_named_and_can_be_chosen(form, tmp_path):
    path = write(tmp_path, [*HAULS, *LENGTHS, *AGES], form)
    with pytest.raises(
        InputError, match=r"holds 3 tables.* 1 \(RecordType.* 4 \(.* 11 \(.*header=1"
    ):
        read_table(path)
    with pytest.warns(FitWarning, match=r"left out what starts on \w+ 4 .* 11 "):
        assert read_table(path, header=1)["Depth"].tolist() == [55, 80]
    with pytest.warns(FitWarning, match=r"left out what starts on \w+ 11 "):
        assert read_table(path, header=4)["LngtClass"].tolist() == list(range(20, 26))
    assert read_table(path, header=11)["IndWgt"].tolist() == [85, 140]


@pytest.mark.parametrize("form", ["text", "padded", "workbook"])
def test_a_small_table_of_other_names_below_a_gap(form, tmp_path):
    path = write(tmp_path, [*HAULS, "HH,2003,3,60,30", "", "stratum,km2", "north,1200"], form)
    with pytest.raises(InputError, match=r"holds 2 tables.* 6 \(stratum, km2\)"):
        read_table(path)


def test_a_narrow_table_above_is_not_dropped_in_silence(tmp_path):
    ages = [AGES[0], *AGES[1:] * 4]
    path = write(tmp_path, ["stratum,km2,tows", "north,1200,4", "south,800,4", "", *ages])
    with pytest.warns(FitWarning, match=r"starts on line 5, and left out what starts on line 1"):
        assert len(read_table(path)) == 8


def test_joined_files_with_the_same_columns_are_one_table(tmp_path):
    with pytest.warns(FitWarning, match="repeats its column names on line 4, 7"):
        assert read_table(write(tmp_path, HAULS * 3))["Depth"].tolist() == [55, 80] * 3


@pytest.mark.parametrize("form", ["text", "workbook"])
@pytest.mark.parametrize(
    "lines",
    [
        ["vessel,catch,depth", "A,1,50", "B,lost,unknown", "C,2,60"],
        ["vessel,zone,catch,note", "A,north,1,calm", "B,south,lost,", "C,south,2,"],
        ["vessel,zone,catch", "A,north,1", "", "B,south,lost", "C,south,2"],
        ["vessel,zone,catch", "A,north,1", "", "B,south,NA", "C,south,2"],
        ["Survey,North Sea", "Year,2003", "", "a,b,c,d", "1,2,3,4", "1,2,3,4", "1,2,3,4"],
    ],
)
def test_stray_words_and_notes_are_not_tables(lines, form, tmp_path):
    assert len(read_table(write(tmp_path, lines, form))) == 3
