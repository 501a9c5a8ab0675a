import re
from dataclasses import asdict

import numpy as np
import pytest
from circuit_text import circuit_text, default_values
from numpy.testing import assert_array_equal, assert_equal

from jaxfit import InputError
from jaxfit.models.gap_circuits.circuit_file import read_circuit

TEXT = circuit_text()


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "circuit"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_circuit(path)

    return read


def edited(old, new, text=TEXT):
    assert old in text
    return text.replace(old, new, 1)


def test_the_laboratory_file(shared):
    circuit = read_circuit(shared / "gap_gene" / "dm_hkgn53_wls_5_003")
    assert (circuit.genes, circuit.inputs) == (("hb", "Kr", "gt", "kni"), ("bcd", "cad", "tll", "hkb"))
    assert_array_equal(circuit.parent, (np.arange(53) + 1) // 2)
    assert circuit.initial.shape == (4, 27)
    assert circuit.times == pytest.approx([10.55, *np.linspace(24.225, 67.975, 8)])
    assert_array_equal(circuit.input_times, [0, *circuit.times])
    assert circuit.input_levels.shape == (10, 4, 53)
    assert sum(np.isfinite(level).sum() for level in circuit.levels) == 1804
    assert [weight.shape for weight in circuit.weights] == [(4, 27)] + 8 * [(4, 53)]
    assert circuit.max_level.tolist() == [189, 198.03, 165.83, 176.03, 77.95, 128.99, 118.61, 21.12]
    assert (circuit.maternal, circuit.maternal_early, circuit.penalty_weight) == (None, None, 0.00025)
    assert sum(free.sum() for free in circuit.free.values()) == 37
    assert circuit.free["E"][:, 3].tolist() == [True, False, False, False]
    assert circuit.values["D"].tolist() == [0.237, 0.3, 0.115, 0.3]
    assert circuit.values["h"].tolist() == 4 * [-2.5]
    assert circuit.limits["half_life"].tolist() == 4 * [[5, 20]]
    assert circuit.limits["T"].tolist() == 4 * [4 * [[-np.inf, np.inf]]]


def test_a_small_circuit(read):
    circuit = read(circuit_text(tweak={"T": [[1, 0], [1, 1]]}))
    assert circuit.initial.tolist() == [[11, 12, 13], [21, 22, 23]]
    assert circuit.times.tolist() == [10.5, 25, 40]
    assert circuit.levels[1].tolist() == [[38, 39, 40, 41, 42], [48, 49, 50, 51, 52]]
    assert circuit.weights[0].tolist() == 2 * [3 * [0.5]]
    assert circuit.input_levels[0].tolist() == [[6, 7, 7, 8, 8]]
    assert circuit.max_level.tolist() == [57, 67, 32]
    assert circuit.free["T"].tolist() == [[True, False], [True, True]]
    assert_equal(
        circuit.values, {key: value for key, value in default_values(2, 1).items() if key != "delay"}
    )


@pytest.mark.parametrize(
    ("first", "parent"),
    [(8226, [0, 0, 1]), (8227, [0, 1, 1]), (8226, [0, 0, 1, 1]), (8227, [0, 1, 1, 2]), (8227, [0])],
)
def test_parents_follow_from_the_lineages(read, first, parent):
    assert read(circuit_text(nuclei=len(parent), first_lineage=first)).parent.tolist() == parent


def test_a_circuit_without_inputs_weights_headers_or_penalty(read):
    circuit = read(circuit_text("xyz", (), weights=False, headers=False, penalty="N/A"))
    assert (circuit.genes, circuit.inputs, circuit.penalty_weight) == (("A", "B", "C"), (), 0)
    assert circuit.input_times.tolist() == [0, 40]
    assert circuit.input_levels.shape == (2, 0, 5)
    assert (circuit.free["E"].shape, circuit.limits["E"].shape) == ((3, 0), (3, 0, 2))
    assert_array_equal(circuit.weights[2], np.ones((3, 5)), strict=True)


@pytest.mark.parametrize("options", [{"tweak": {"m": [0, 1]}}, {"values": {"m": [0.5, 0]}}])
def test_the_maternal_gradient_is_read_where_it_acts(read, options):
    circuit = read(circuit_text(**options))
    assert circuit.maternal_early.tolist() == [18, 19, 20]
    assert circuit.maternal.tolist() == [4, 5, 6, 7, 8]
    assert circuit.max_maternal == 20


def test_missing_data(read):
    text = edited("8227 25 38 48\n", "", edited("8228 25 39 49", "8228 25 -1 49"))
    circuit = read(edited("8227 25 0.5 0.5\n", "", text))
    assert_array_equal(circuit.levels[1][:, :3], [[np.nan, np.nan, 40], [np.nan, 49, 50]])
    assert circuit.weights[1][0].tolist() == [0, 0.5, 0.5, 0.5, 0.5]


def test_inputs_may_be_missing_where_they_are_not_needed(read):
    circuit = read(edited("lin t bcd\n", "lin t bcd\n514 -30 -1\n2056 -6 99\n8227 50 -1\n"))
    assert circuit.input_times.tolist() == [0, 10.5, 25, 40]
    assert circuit.max_level[2] == 99


def test_the_time_of_the_division_belongs_to_cycle_14(read):
    assert read(circuit_text(times=[21.1])).levels[0].shape == (2, 5)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", " \t\r\n"),
        TEXT.replace(" ", "\t"),
        TEXT.replace("_wt", "_mine"),
        re.sub(r"(?m)(^\d{4} .*\n)+", lambda rows: "".join(rows[0].splitlines(True)[::-1]), TEXT),
    ],
    ids=["bom", "utf-16", "crlf", "tabs", "section names", "reversed rows"],
)
def test_the_form_of_the_file_changes_nothing(read, content):
    assert_equal(asdict(read(content)), asdict(read(TEXT)))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("divisions:\n1", "divisions:\n2", "is 2, but only the schedule with 1 division"),
        ("schedule:\nB", "schedule:\nA", "diffusion_schedule is 'A'"),
        ("cycle_14:\n5", "cycle_14:\n9", "cannot be the parents of the 9 nuclei"),
        ("cycle_14:\n5", "cycle_14:\n1e300", "cannot be the parents"),
        ("genes:\n2", "genes:\n3", "must be 3 different letters"),
        (" WW\n", " WW\na b c d e f WR\n", "several genotypes"),
        (" WW\n", " WR\n", "'WR' is a mutant"),
        ("ext_wt weights_wt", "ext_wt facts_wt", "listed twice"),
        ("delays:\n0 0", "delays:\n0 1", "no delays"),
        ("strengths:\n1 1", "strengths:\n1 2", "only 1"),
        ("lives:\n8 8", "lives:\n8 0", "above 0"),
        ("promoter_thresholds:", "noise:", "unknown entry"),
        ("matrix:\n1 1\n", "matrix:\n", "needs 2 lines"),
        ("(5, 20)", "(20, 5)", "wrong order"),
        ("(5, 20) ", "", "expected 2 ranges"),
        ("(5, 20)", "5-20", "expected (low, high)"),
        ("$weights_wt", "$other", "$weights_wt is missing"),
        ("$weights_wt", "$facts_wt", "repeats the section"),
        ("$$\n", "", "not closed"),
        ("8227 40 53", "$$\n8227 40 53", "outside any section"),
        ("lin t hb Kr", "lin t Kr hb", "in name or order"),
        ("4114 0 12 22\n", "", "lacks an initial level for lineage 4114"),
        ("4114 0 12", "4114 5 12", "must be at time 0"),
        ("8228 25 39 49", "8228 25 39", "expected 4 numbers"),
        ("8228 25 39", "8228 25 NaN", "not 'NaN'"),
        ("8228 25 39", "8228 25 3,9", "not '3,9'"),
        ("8228 25 39", "8228 25 -999", "must not be negative"),
        ("8228 25 39", "8227 25 39", "already has this row"),
        ("8228 25 39", "8240 25 39", "lineage 8240 does not exist"),
        ("4113 10.5", "4113 21.1", "lineage 4113 does not exist at time 21.1"),
        ("4113 10.5", "4113 -3", "before time 0"),
        ("8228 25 0.5 0.5\n", "", "lacks a weight for lineage 8228 at time 25"),
        ("8228 25 0.5", "8228 26 0.5", "there are no facts"),
        ("8228 25 21.5", "8228 25 -1", "lacks an input level"),
        ("4113 0 6\n4114 0 7\n4115 0 8\n", "", "no inputs at time 0"),
    ],
)
def test_what_is_malformed_or_not_defined_is_refused(read, old, new, cause):
    with pytest.raises(InputError, match=rf"circuit, line \d+: .*{re.escape(cause)}"):
        read(edited(old, new))


def test_the_error_names_the_line(read):
    line = TEXT.splitlines().index("8228 25 39 49") + 1
    with pytest.raises(InputError, match=f"line {line}: .*'high'"):
        read(edited("8228 25 39", "8228 25 high"))


def test_inputs_must_span_the_data(read):
    with pytest.raises(InputError, match="ends at time 25, but the data go on until 40"):
        read(re.sub(r"(?m)^\d+ 40 \S+\n", "", TEXT))


def test_nuclei_that_the_rows_leave_open(read):
    with pytest.raises(InputError, match="begins at lineage 8226 or 8227"):
        read(circuit_text(times=[10]))


def test_a_file_that_is_cut_off_or_lacks_any_one_line_is_refused(read):
    lines = [line for line in circuit_text(tweak={"m": 1}, headers=False).splitlines(True) if line.strip()]
    optional = range(lines.index("$facts_wt\n") + 1, lines.index("$weights_wt\n") - 1)
    for index in range(len(lines)):
        with pytest.raises(InputError):
            read("".join(lines[:index]))
        # An absent row of facts is missing data, and the model does not read the delays' values.
        if index not in optional and lines[index] not in ("6 6\n", "(2, 10) (2, 10)\n"):
            with pytest.raises(InputError):
                read("".join(lines[:index] + lines[index + 1 :]))


@pytest.mark.parametrize(
    ("content", "cause"),
    [("", "empty"), (bytes(range(256)), "binary"), ("time,hb\n0,1\n", "not a circuit file")],
)
def test_other_files(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        read_circuit(tmp_path)
    with pytest.raises(InputError, match="absent: cannot read the file: No such file"):
        read_circuit(tmp_path / "absent")
