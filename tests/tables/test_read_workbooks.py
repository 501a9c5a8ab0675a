import datetime
import zipfile

import numpy as np
import openpyxl
import pytest

from jaxfit.core.errors import InputError
from jaxfit.tables import decode
from jaxfit.tables.read import read_table

CLEAN = [["time", "prey"], [0, 1.234], [1.5, -2]]
SHEET = "xl/worksheets/sheet1.xml"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save("book.xlsx")


def rewrite(part, old, new):
    with zipfile.ZipFile("book.xlsx") as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old.encode() in parts[part]
    parts[part] = parts[part].replace(old.encode(), new.encode(), 1)
    with zipfile.ZipFile("book.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


def prey(name="book.xlsx"):
    return read_table(name, ["time", "prey"]).numbers("prey").tolist()


@pytest.mark.parametrize(
    "rows",
    [
        CLEAN,
        [
            ["Counts in the pond"],
            ["Date", datetime.date(2020, 1, 2)],
            [],
            CLEAN[0],
            [],
            *CLEAN[1:],
            [None, " "],
        ],
        [[], *([None, None, *row] for row in CLEAN)],
        [["Time", " PREY "], ["0", "1,234"], ["1,5", " -2 "]],
        [["time", "prey"], ["0,0", 1.234], ["# left out", 7], ["1,5", "-2,0"]],
        [["time", "prey", "notes"], [0, 1.234, datetime.date(2020, 1, 2)], [1.5, -2]],
    ],
)
def test_every_way_to_fill_a_sheet_gives_the_same_numbers(rows):
    save(Counts=rows)
    assert prey() == [1.234, -2]


def test_a_stated_size_that_is_too_small_drops_no_row():
    save(Counts=CLEAN)
    rewrite(SHEET, 'ref="A1:B3"', 'ref="A1:B2"')
    assert prey() == [1.234, -2]


def test_a_number_among_names_is_never_ambiguous():
    save(Counts=[["time", "prey"], [0, 1.234], [1, "0,5"], [2, "k"]])
    table = read_table("book.xlsx")
    cells = [table.number_or_text(text, row, "prey") for row, text in enumerate(table.texts("prey"))]
    assert cells == [1.234, 0.5, "k"]


def test_the_sheet_is_found_or_named():
    other = [["time", "prey"], [0, 7]]
    save(hidden=["Old"], About=[["Counted", "by hand"]], Empty=[], Counts=CLEAN, Old=other)
    assert prey() == [1.234, -2]
    assert prey("book.xlsx:Old") == prey("book.xlsx#old") == [7]
    with pytest.raises(InputError, match=r"unknown sheet 'Count'\. Did you mean 'Counts'"):
        prey("book.xlsx:Count")
    save(North=CLEAN, South=other)
    with pytest.raises(InputError, match=r"'North', 'South' could be meant.*book\.xlsx:North"):
        prey()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([2, "=B2*2"], "cell B4 .*no stored result"),
        ([2, "#DIV/0!"], "cell B4 .*the error #DIV/0!"),
        ([2, datetime.date(2020, 5, 1)], "cell B4 .*a date"),
        ([2, datetime.time(0, 30)], "cell B4 .*a time of day"),
        ([2, True], "cell B4 .*'True' is not a number"),
        ([2, "1,234"], "cell B4 .*ambiguous"),
        ([2, 3, None, 4], "row 4: column D holds '4' but has no name"),
    ],
)
def test_a_wrong_cell_is_named(row, message):
    save(Counts=[*CLEAN, row])
    with pytest.raises(InputError, match=rf"^book\.xlsx, sheet 'Counts', {message}"):
        prey()


def test_formulas_give_their_stored_results():
    save(Counts=[*CLEAN, [], [2, "=B3*2"], [3, "#N/A"], [4, '=""'], [5, "=B3+2"]])
    rewrite(SHEET, "B3*2</f><v />", "B3*2</f><v>-4</v>")
    rewrite(SHEET, '<c r="B7">', '<c r="B7" t="str">')
    rewrite(SHEET, "B3+2</f><v />", "B3+2</f><v>0</v>")
    with pytest.raises(InputError, match=r"cell B8 .*no stored result"):  # a 0 that nothing computed
        prey()
    rewrite("xl/workbook.xml", 'fullCalcOnLoad="1"', "")
    np.testing.assert_equal(prey(), [1.234, -2, -4, np.nan, np.nan, 0])


@pytest.mark.parametrize("entity", ['"7"', 'SYSTEM "seven.txt"'])
def test_no_entity_is_expanded(entity, tmp_path):
    (tmp_path / "seven.txt").write_text("7")
    save(Counts=CLEAN)
    rewrite(SHEET, "<worksheet", f"<!DOCTYPE worksheet [<!ENTITY e {entity}>]><worksheet")
    rewrite(SHEET, "<v>-2</v>", "<v>&e;</v>")
    with pytest.raises(InputError, match="document type"):
        prey()


def test_a_small_file_that_unpacks_to_much_is_refused(monkeypatch):
    save(Counts=CLEAN)
    rewrite(SHEET, "<sheetData>", "<sheetData>" + " " * 2**20)
    monkeypatch.setattr(decode, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacked, a workbook may have at most 1 MB"):
        prey()


def test_empty_cells_count_towards_the_limit(monkeypatch):
    save(Counts=CLEAN)
    rewrite(SHEET, 'r="B3"', 'r="XFD3"')
    monkeypatch.setattr(decode, "MAX_CELLS", 10_000)
    with pytest.raises(InputError, match="at most 10,000 cells"):
        prey()


def test_damaged_workbooks(tmp_path):
    save(Counts=CLEAN)
    rewrite(SHEET, "</sheetData>", "")
    (tmp_path / "old.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(600))
    for name in ("book.xlsx", "old.xls"):
        with pytest.raises(InputError, match=f"^{name}: this cannot be read as an Excel workbook"):
            prey(name)
