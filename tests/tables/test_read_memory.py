import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxfit.core.errors import InputError
from jaxfit.tables.read import read_table


def test_a_named_index_is_a_column():
    frame = pd.DataFrame({"time": [0, 1], "prey": [2.5, 3.5]})
    for source in (frame, frame.set_index("time"), frame.set_index("time", drop=False)):
        table = read_table(source)
        assert table.columns == ("time", "prey")
        assert table.numbers("time").tolist() == [0, 1]
    assert table.place(1, "prey") == "the DataFrame, row 1, column 'prey'"


@pytest.mark.parametrize(
    "values",
    [
        [1.0, None],
        ["1", ""],
        np.array([1, np.nan], dtype=np.float32),
        np.ma.array([1, 5], mask=[False, True]),
        pd.Series([1, None], dtype="Int64"),
        pd.Series(["1", None], dtype="string"),
        pd.Series([1, None], dtype="category"),
    ],
)
def test_each_kind_of_missing_value(values):
    table = read_table({"x": values})
    assert_array_equal(table.numbers("x"), np.array([1, np.nan]), strict=True)
    assert table.texts("x") == ["1", ""]


def test_a_structured_array():
    table = read_table(np.array([(0.5, b"wt")], dtype=[("time", float), ("condition", "S2")]))
    assert (table.numbers("time").tolist(), table.texts("condition")) == ([0.5], ["wt"])


def test_a_column_keeps_its_axes():
    levels = np.arange(12.0).reshape(2, 3, 2)
    for values in (levels, list(levels), levels.tolist()):
        assert_array_equal(read_table({"time": [0, 1], "v": values}).numbers("v"), levels, strict=True)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({}, "no columns"),
        ({"x": []}, "no rows"),
        ({"x": 3}, "one value a row"),
        ({"t": [0, 1], "x": [1]}, "'x' has length 1, but column 't' has 2"),
        ({"x": [[1, 2], [3, "many"]]}, "row 1, column 'x': 'many' is not a number"),
        ({"x": [[1, 2], [3]]}, "row 0, column 'x'"),
        ({"x": np.array([1j])}, "1j is not a number"),
        ({"x": [True]}, "True is not a number"),
        (pd.DataFrame({"x": pd.to_timedelta([1], unit="h")}), "dates and durations"),
        (pd.DataFrame([[1, 2]], columns=["x", "x"]), "2 columns are named 'x'"),
        (np.zeros((2, 2)), "Name the columns"),
    ],
)
def test_bad_data_are_refused(source, message):
    with pytest.raises(InputError, match=message):
        read_table(source).numbers("x")
