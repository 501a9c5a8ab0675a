import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxfit.core.errors import InputError
from jaxfit.tables import decode
from jaxfit.tables.read import read_table

CLEAN = "time,prey\n0,10.5\n1.5,-2\n"
EXPECTED = ("time", "prey", "predator")


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(content, expected=EXPECTED):
        (tmp_path / "counts.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table("counts.csv", expected)

    return read


def assert_clean(table):
    assert table.columns == ("time", "prey")
    assert table.numbers("time").tolist() == [0, 1.5]
    assert table.numbers("prey").tolist() == [10.5, -2]


@pytest.mark.parametrize("expected", [EXPECTED, ()])
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN + "\x1a",
        *(CLEAN.replace(",", separator) for separator in ("\t", ";", "   ", " , ", ",\t", "\t\t")),
        *(CLEAN.replace(",", separator).replace(".", ",") for separator in "\t; "),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",,\n", "\n\n,\n")),
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CLEAN.replace("-", "\N{MINUS SIGN}"),
        "sep=|\n" + CLEAN.replace(",", "|"),
        "Counts in the pond\n\n" + CLEAN,
        "time course of prey and predator\n" + CLEAN,
        '"Big" pond,\n' + CLEAN,
        "Run 3; cold\n" + CLEAN,
        '# time, "prey\n' + CLEAN + "#2,7\n# the end\n",
        "# by hand\n# time prey\n0 10.5\n1.5 -2\n",
        '"time", "prey"\n"0","10,5"\n"1,5" ,"-2"\n',
        '"time" "prey"\n  0  10.5\n 1.5\t-2\n',
        ",time,prey\n0,0,10.5\n1,1.5,-2\n",
    ],
)
def test_every_way_to_save_a_table_gives_the_same_numbers(read, content, expected):
    assert_clean(read(content, expected))


def test_expected_names_tell_the_header_from_a_title_of_the_same_width(read):
    assert_clean(read("Pond,north\nRun,3\n" + CLEAN, ["TIME"]))


def test_windows_1252(read):
    assert read("time;µg\n0;é\n".encode("cp1252")).texts("µg") == ["é"]


def test_a_no_break_space_does_not_make_another_label(read):
    assert read("time,label\n0,a\N{NO-BREAK SPACE}b\n").texts("label") == ["a b"]


def test_blanks_in_the_cells_of_a_tab_separated_file_do_not_separate(read):
    table = read("time\tprey count\tcondition\n0\t1\thigh dose\n")
    assert table.columns == ("time", "prey count", "condition")


def test_place_counts_the_lines_of_the_file(read):
    table = read('Title\n\ntime,note\n0,"two\nlines"\n# skipped\n1,x\n')
    assert len(table) == 2
    assert table.place(0) == "counts.csv, line 4"
    assert table.place(1, "note") == "counts.csv, line 7, column 'note'"


def test_find_prefers_the_exact_name_and_does_not_choose_among_others(read):
    table = read("Time,ab,AB\n0,1,2\n")
    assert [table.find(name) for name in ("time", "AB", "Ab", "c")] == ["Time", "AB", None, None]


@pytest.mark.parametrize("cell", ["", "NA", "N/A", "NaN", "#N/A", "null"])
def test_missing_values_keep_their_row_and_their_text(read, cell):
    table = read(f"prey,time\n{cell},0\ninf,1\n")
    assert_array_equal(table.numbers("prey"), [np.nan, np.inf])
    assert table.texts("prey") == [cell, "inf"]


@pytest.mark.parametrize(
    ("rows", "values"),
    [
        ("0;1,234\n1;0,5", [1.234, 0.5]),
        ("0,5;1,234", [1.234]),
        ("0.5;1.234", [1.234]),
        ("0;1.234,5\n1;1 234\n2;1,5E-3", [1234.5, 1234, 0.0015]),
        ("0;1,234.5\n1;1,234,567", [1234.5, 1234567]),
    ],
)
def test_other_cells_settle_the_decimal_mark(read, rows, values):
    assert read(f"time;prey\n{rows}\n").numbers("prey").tolist() == values


@pytest.mark.parametrize(
    "content",
    [
        "time;prey\n0;1,234\n",
        "time;prey\n0;1.234\n",
        'time,prey\n0.5,"1,234"\n',
        "time\tprey\n0,5\t1.234\n",
    ],
)
def test_ambiguous_numbers_are_refused(read, content):
    with pytest.raises(InputError, match=r"line 2, column 'prey': .* ambiguous.* Write 1234 or 1\.2340"):
        read(content).numbers("prey")


@pytest.mark.parametrize("cell", ["12 mM", "1_000", "<0.1", "n.d.", "-", "5%", "1.2.3", "#DIV/0!"])
def test_text_is_not_a_number(read, cell):
    with pytest.raises(InputError, match=re.escape(f"line 3, column 'prey': {cell!r} is not a number")):
        read(f"prey,time\n1,0\n{cell},1\n").numbers("prey")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,prey\n", "line 1: there are no rows"),
        ("0,1,2\n1,2,3\n", "line 1: there is no header"),
        ("0 1\n1 2\ntime prey\n2 3\n", "line 1: there is no header"),
        ("time,prey,prey\n0,1,2\n", "line 1: 2 columns are named 'prey'"),
        (CLEAN + "2\n", "line 4: this row has 1 cell, but the header in line 1 has 2"),
        ("time,prey\n0,10,5\n1,7,5\n", "line 2: this row has 3 cells.*decimal commas"),
        ("time prey predator\n0 1\n", "line 2: .*Write NA"),
        ("time,,prey\n0,5,1\n", "line 2: column 2 holds '5' but has no name"),
        (CLEAN + '2,"3\n4,5\n', "line 4: a quote"),
        ("condition,time\nwt,0\n#2,1\n", "line 3: this may be a comment or a row"),
        (b"PK\x03\x04abc", "Excel"),
        (bytes(range(256)), "binary"),
        (CLEAN.encode("utf-16")[:-1], "damaged"),
    ],
)
def test_bad_files_are_refused_by_name(read, content, message):
    with pytest.raises(InputError, match=rf"^counts\.csv.*{message}"):
        read(content)


@pytest.mark.parametrize("separator", "\t;,")
def test_rows_may_lack_the_empty_labels_that_they_end_with(read, separator):
    table = read("time,prey,note,by\n0,1\n1,2\n2,3,my note\n".replace(",", separator))
    assert table.texts("note") == ["", "", "my note"]


def test_only_between_tabs_may_a_row_lack_its_last_number(read):
    content = "time,prey,predator\n0,1,2\n1,3\n"
    assert_array_equal(read(content.replace(",", "\t")).numbers("predator"), [2, np.nan])
    with pytest.raises(InputError, match="line 3: this row has 2 cells"):
        read(content)


def test_a_repeated_column_is_an_error_only_when_it_is_read(read):
    table = read("time,x,prey,x\n0,1,2,3\n")
    assert table.numbers("prey").tolist() == [2]
    with pytest.raises(InputError, match="line 1: 2 columns are named 'x'"):
        table.texts("x")


def test_a_header_alone_where_that_is_allowed(tmp_path):
    (tmp_path / "a.tsv").write_text("time\tprey\n")
    assert read_table(tmp_path / "a.tsv", EXPECTED, may_be_empty=True).numbers("prey").shape == (0,)


def test_numbers_among_names(read):
    table = read("time;prey\n0;1,234\n1;0,5\n2;none\n3;k_1\n4;NA\n5;\n")
    cells = [table.number_or_text(text, row, "prey") for row, text in enumerate(table.texts("prey"))]
    np.testing.assert_equal(cells, [1.234, 0.5, "none", "k_1", np.nan, np.nan])
    with pytest.raises(InputError, match=r"line 2, column 'prey': .* ambiguous"):
        read("time;prey\n0;1,234\n1;k\n").number_or_text("1,234", 0, "prey")


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        read_table(tmp_path)
    with pytest.raises(InputError, match=r"absent\.csv: there is no such file"):
        read_table(tmp_path / "absent.csv")


def test_a_file_past_the_size_limit(read, monkeypatch):
    monkeypatch.setattr(decode, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="at most"):
        read(CLEAN)


def test_a_table_past_the_limit_of_cells(read, monkeypatch):
    monkeypatch.setattr(decode, "MAX_CELLS", 3)
    with pytest.raises(InputError, match="at most 3 cells"):
        read(CLEAN)


def test_an_unknown_column_gets_a_suggestion(read):
    with pytest.raises(InputError, match="Did you mean 'prey'"):
        read(CLEAN).numbers("pray")
