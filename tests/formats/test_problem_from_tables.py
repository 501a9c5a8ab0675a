import math

import pandas
import pytest

import jaxfit

pytest.importorskip("antimony")

SHEETS = {
    "Data": {"Time": [1, 2], "Observable": ["SIGNAL", "A"], "Value": [3, "0,5"], "SD": [None, 0.25]},
    "Parameters": {"Name": ["k", "gain"], "Min": [0.001, None], "Max": [10, None], "Value": [0.5, 2]},
    "Observables": {"Name": ["signal"], "Formula": ["gain * A"], "Noise": [0.5]},
}


def test_a_model_with_all_its_tables_in_one_workbook(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "decay.ant").write_text("A -> ; k * A\nA = 2; k = 7\n")
    with pandas.ExcelWriter("book.xlsx") as book:
        for name, columns in SHEETS.items():
            pandas.DataFrame(columns).to_excel(book, sheet_name=name, index=False, startrow=2)
    problem = jaxfit.read_problem("decay.ant", **{name.lower(): f"book.xlsx:{name}" for name in SHEETS})
    chi2 = ((4 * math.exp(-0.5) - 3) / 0.5) ** 2 + ((2 * math.exp(-1) - 0.5) / 0.25) ** 2
    assert problem.evaluate().chi2 == pytest.approx(chi2, rel=1e-6)
