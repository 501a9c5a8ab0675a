"""The built-in problems, against published values and against their equations written out for SciPy."""

import itertools

import numpy as np
import pandas as pd
import pytest
from circuit_text import WEIGHT, circuit_text, default_values, gene_level, input_level, maternal_level
from scipy.integrate import solve_ivp

import jaxfit
from jaxfit.models import gap_gene, gap_gene_6, phosphorelay

FITTED = {"k1": 0.7974, "k2": 0.3586, "k3": 0.0128, "k4": 2.3886}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("point", "time", "levels"),
    [
        (None, 50, [98.08145048, 51.12116938, 2.00492327]),
        ({"k1": 1.5, "k2": 0.5}, 50, [65.96627777, 5.81478664, 1.05058335]),
        (FITTED, 10, [89.99814069, 20.00081617, 69.99924608]),
    ],
)
def test_the_phosphorelay_has_the_known_levels(point, time, levels):
    table = phosphorelay().simulate(point, times=[time])
    np.testing.assert_allclose(table.iloc[0, 1:], np.r_[levels, 100 - np.array(levels)], atol=1e-6)


def test_the_value_of_the_phosphorelay_is_its_root_mean_square_deviation():
    deviations = np.array([89.99814069, 20.00081617, 69.99924608]) - [90, 20, 70]
    assert phosphorelay().evaluate(FITTED).value == pytest.approx(np.sqrt(np.mean(deviations**2)), abs=1e-7)


@pytest.fixture
def laboratory(shared):
    return gap_gene(shared / "gap_gene/dm_hkgn53_wls_5_003")


@pytest.mark.parametrize("engine", ["lanes", pytest.param("diffrax", marks=pytest.mark.slow)])
def test_the_real_circuit_matches_the_reference(laboratory, shared, engine):
    reference = pd.read_csv(shared / "gap_gene/reference.tsv", sep="\t")
    evaluation = laboratory.replace(engine=engine, rtol=1e-9, atol=1e-9).evaluate(
        shared / "gap_gene/points.tsv"
    )
    assert evaluation.name == reference.point.tolist()
    np.testing.assert_allclose(
        [evaluation.chi2, evaluation.value], [reference.chi2, reference.value], rtol=1e-6
    )


def test_the_real_circuit_has_the_benchmarks_bounds_or_its_own(laboratory, shared):
    def bounds(problem):
        return {
            name.split("_")[0]: (parameter.lower, parameter.upper)
            for name, parameter in problem.parameters.items()
        }

    assert repr(laboratory) == "<Problem: 37 free parameters, 1804 measurements>"
    assert bounds(laboratory) == {"R": (10, 30), "T": (-2, 2), "E": (-2, 2), "half": (5, 15)}
    file_bounds = bounds(gap_gene(shared / "gap_gene/dm_hkgn53_wls_5_003", limits="file"))
    assert file_bounds == {"R": (10, 30), "T": (-np.inf, np.inf), "E": (-np.inf, np.inf), "half": (5, 20)}


@pytest.mark.slow
def test_the_real_circuit_reaches_the_published_target(laboratory):
    result = jaxfit.fit(laboratory, target=108330, max_evals=3_000_000)
    assert result.stop_reason == "target"
    assert laboratory.replace(rtol=1e-11, atol=1e-11).evaluate(result).value <= 108330


def chi2_by_scipy(values, late):
    """Of a circuit of `circuit_text` with the nuclei `late`, one nucleus at a time."""
    genes, inputs = values["E"].shape
    early = sorted({lineage // 2 for lineage in late})

    def inputs_at(t, lineage):
        def levels(index):
            return [input_level(index, lineage // (2 if s < 21 else 1), s) for s in (0, 10.5, 25, 40)]

        return np.array([np.interp(t, (0, 10.5, 25, 40), levels(index)) for index in range(inputs)])

    def rhs(t, flat, nuclei, produces):
        v, rates = flat.reshape(-1, genes), []
        for i, lineage in enumerate(nuclei):
            sources = [lineage] if nuclei is late else [d for d in late if d // 2 == lineage]
            u = values["T"] @ v[i] + values["E"] @ np.mean([inputs_at(t, d) for d in sources], axis=0)
            u += values["m"] * maternal_level(lineage) + values["h"]
            flow = sum(v[j] - v[i] for j in (i - 1, i + 1) if 0 <= j < len(v))
            rates.append(
                produces * values["R"] * (1 + u / np.sqrt(1 + u * u)) / 2
                - np.log(2) / values["half_life"] * v[i]
                + values["D"] * flow / (1 if nuclei is late else 4)
            )
        return np.ravel(rates)

    def levels(nuclei, time):
        return np.array([[gene_level(gene, lineage, time) for gene in range(genes)] for lineage in nuclei])

    v, chi2, edges = levels(early, 0), 0, (0, 10.5, 16, 21.1, 25, 40)
    for start, end in itertools.pairwise(edges):
        nuclei = late if start > 21 else early
        v = v[[early.index(lineage // 2) for lineage in late]] if start == 21.1 else v
        solved = solve_ivp(rhs, (start, end), v.ravel(), "DOP853", args=(nuclei, start != 16), rtol=1e-9)
        v = solved.y[:, -1].reshape(-1, genes)
        chi2 += np.sum((WEIGHT * (v - levels(nuclei, end))) ** 2) if end in (10.5, 25, 40) else 0
    return chi2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("genes", "inputs", "late", "tweak", "point", "free"),
    [
        (["hb", "Kr"], ["bcd"], range(8227, 8232), {"T": np.eye(2)}, {"T_Kr_Kr": 0.03}, 8),
        (["a", "b", "c"], [], range(8200, 8206), {"R": 0, "m": 1, "h": 1, "D": [0, 1, 0]}, {"m_b": 0.2}, 19),
        (["eve"], ["bcd", "cad"], range(8201, 8203), {}, {"E_eve_cad": 0.1}, 5),
    ],
)
def test_a_circuit_has_whatever_its_file_states(genes, inputs, late, tweak, point, free, tmp_path):
    (tmp_path / "circuit").write_text(circuit_text(genes, inputs, len(late), late[0], tweak))
    problem, values = gap_gene(tmp_path / "circuit"), default_values(len(genes), len(inputs))
    for name, value in point.items():
        kind, *parts = name.split("_")
        values[kind][tuple((genes if part in genes else inputs).index(part) for part in parts)] = value
    assert (len(problem.parameters), problem.note) == (free, "")
    assert problem.evaluate(point).chi2 == pytest.approx(chi2_by_scipy(values, late), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "parameters", "measurements"),
    [
        (gap_gene, 37, 4 * (27 + 8 * 53)),
        (gap_gene_6, 66, 6 * (29 + 8 * 58)),
    ],
)
def test_synthetic_data_say_so_and_fit_their_circuit_down_to_the_noise(build, parameters, measurements):
    problem = build()
    assert "synthetic" in problem.note
    assert repr(problem) == f"<Problem: {parameters} free parameters, {measurements} measurements>"
    evaluation = problem.evaluate()
    assert evaluation.value == pytest.approx(measurements * 3**2, rel=0.1)
    assert all(
        parameter.lower <= parameter.nominal <= parameter.upper for parameter in problem.parameters.values()
    )


@pytest.mark.parametrize(("genes", "name"), [(("a", "a_a"), "T_a_a_a"), (("a", "a_weight"), "a_weight")])
def test_genes_whose_names_would_clash_are_refused(genes, name, tmp_path):
    (tmp_path / "circuit").write_text(circuit_text(genes))
    with pytest.raises(jaxfit.InputError, match=f"'{name}' would mean two things"):
        gap_gene(tmp_path / "circuit")


def test_unknown_limits_are_refused():
    with pytest.raises(jaxfit.InputError, match="'benchmark' or 'file'"):
        gap_gene(limits="mine")
