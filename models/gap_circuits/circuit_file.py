"""Reads the circuit files of the Jaeger laboratory's gap-gene programs (Crombach et al. 2012)."""

import os
from typing import NamedTuple

import numpy as np

from .circuit import DIVISION_TIME, Circuit
from .level_sections import (
    CYCLE_13,
    LevelTable,
    Nuclei,
    arrange_by_time,
    find_nuclei,
    header_names,
    make_row,
    read_level_table,
    require_values,
)
from .parameter_sections import parameter_shapes, read_free, read_limits, read_values
from .sections import NOT_GIVEN, Block, Line, Sections

_PROBLEM_LABELS = {
    "genes": "number_of_genes",
    "inputs": "number_of_external_inputs",
    "input_ids": "external_gene_ids",  # before "gene_ids", which is part of it
    "gene_ids": "gene_ids",
    "divisions": "cell_divisions",
    "nuclei": "nuclei",
    "schedule": "diffusion_schedule",
}


class _Genotype(NamedTuple):
    """The line in $genotypes, and the names of the sections that it lists."""

    line: Line
    bias: str  # the initial levels
    facts: str  # the measurements
    maternal: str  # the gradient of Bicoid
    history: str  # for models with delays, and not read
    inputs: str  # the levels of the external regulators
    weights: str = NOT_GIVEN


def read_circuit(path: str | os.PathLike[str]) -> Circuit:
    """Read a circuit file. Whatever is malformed or not supported raises `InputError`, with its line."""
    sections = Sections(os.fsdecode(path))
    gene_ids, input_ids, nucleus_count = _read_problem(sections.get("problem"))
    genotype = _read_genotype(sections.get("genotypes"), len(gene_ids))

    shapes = parameter_shapes(len(gene_ids), len(input_ids))
    values = read_values(sections.get("input"), shapes)
    free = read_free(sections.get("tweak"), shapes)
    limits, penalty_weight = read_limits(sections.get("limits"), shapes)

    def table(name: str, ids: str) -> LevelTable:
        return read_level_table(sections.get(name, genotype.line), len(ids))

    bias, facts = table(genotype.bias, gene_ids), table(genotype.facts, gene_ids)
    weights = None if genotype.weights.upper() == NOT_GIVEN else table(genotype.weights, gene_ids)
    inputs = table(genotype.inputs, input_ids) if input_ids else None
    has_maternal = values["m"].any() or free["m"].any()
    gradient = _read_gradient(sections.get(genotype.maternal, genotype.line)) if has_maternal else None

    later_rows = (row for part in (facts, weights, inputs, gradient) if part for row in part.rows)
    nuclei = find_nuclei(nucleus_count, bias, later_rows)
    initial = arrange_by_time(bias.rows, nuclei)[0]
    require_values(bias, nuclei, 0, np.isnan(initial), "an initial level")
    levels = arrange_by_time(facts.rows, nuclei)
    if all(np.isnan(level).all() for level in levels.values()):
        raise facts.section.error("has only missing values.")
    input_levels = _input_levels(inputs, nuclei, max(levels))

    return Circuit(
        genes=_names(gene_ids, bias, facts, weights),
        inputs=_names(input_ids, inputs),
        parent=nuclei.parent,
        initial=initial,
        input_times=np.array(list(input_levels)),
        input_levels=np.stack(list(input_levels.values())),
        maternal=_gradient_at(DIVISION_TIME, gradient, nuclei) if gradient else None,
        maternal_early=_gradient_at(0, gradient, nuclei) if gradient else None,
        times=np.array(list(levels)),
        levels=tuple(levels.values()),
        weights=_weights(weights, nuclei, levels) if weights else tuple(map(np.ones_like, levels.values())),
        # The benchmark's penalty counts the inputs before time 0 too.
        max_level=np.r_[np.maximum(bias.highest(), facts.highest()), inputs.highest() if inputs else []],
        max_maternal=float(gradient.highest()[0]) if gradient else 0.0,
        penalty_weight=penalty_weight,
        values=values,
        free=free,
        limits=limits,
    )


def _read_problem(section: Block) -> tuple[str, str, int]:
    """Return the ID letters of the genes and of the inputs, and the number of nuclei in cycle 14."""
    entries = section.entries(_PROBLEM_LABELS)
    divisions = _count(entries["divisions"], least=0)
    if divisions != 1:
        raise entries["divisions"].error(f"is {divisions}, but only the schedule with 1 division is defined.")
    schedule = entries["schedule"].only_line().text
    if schedule != "B":
        raise entries["schedule"].error(
            f"is {schedule!r}, but only B is defined: one rate a gene, and a quarter of it in cycle 13."
        )
    genes = _ids(entries["gene_ids"], _count(entries["genes"], least=1))
    inputs = _ids(entries["input_ids"], _count(entries["inputs"], least=0))
    return genes, inputs, _count(entries["nuclei"], least=1)


def _count(entry: Block, least: int) -> int:
    line = entry.only_line()
    count = line.as_number(line.text)
    if not count.is_integer() or count < least:
        raise line.error(f"{entry.name} must be a whole number of at least {least}, not {line.text}.")
    return int(count)


def _ids(entry: Block, count: int) -> str:
    letters = "" if entry.is_not_given() or not entry.lines else "".join(entry.only_line().text.split())
    if not len(letters) == len(set(letters)) == count:
        raise entry.error(f"must be {count} different letters, not {letters!r}.")
    return letters


def _read_genotype(section: Block, genes: int) -> _Genotype:
    if len(section.lines) > 1:
        raise section.lines[1].error(
            "several genotypes are not defined. Keep the line of the wild type alone."
        )
    line = section.only_line()
    *names, alleles = line.text.split()
    if len(names) not in (5, 6):
        raise line.error(
            "expected the sections of bias, facts, bcd, history, inputs and (optionally) weights, "
            f"then the genotype, such as {'W' * genes}."
        )
    if len(alleles) != genes:
        raise line.error(f"the genotype {alleles!r} must have one letter for each of the {genes} genes.")
    if alleles != "W" * genes:
        raise line.error(
            f"the genotype {alleles!r} is a mutant. Only the wild type, {'W' * genes}, is defined."
        )
    used = [name for name in names if name.upper() != NOT_GIVEN]
    if len(set(used)) != len(used):
        raise line.error("the same section is listed twice.")
    return _Genotype(line, *names)


def _names(ids: str, *tables: LevelTable | None) -> tuple[str, ...]:
    """Return the names in the tables' headers, which must agree, or else the ID letters."""
    headers = [table.header for table in tables if table and table.header]
    for header in headers[1:]:
        if " ".join(header_names(header)).lower() != " ".join(header_names(headers[0])).lower():
            raise header.error(
                f"these columns differ from those in line {headers[0].number}, in name or order."
            )
    return header_names(headers[0]) if headers else tuple(ids)


def _weights(table: LevelTable, nuclei: Nuclei, levels: dict[float, np.ndarray]) -> tuple[np.ndarray, ...]:
    for row in table.rows:
        if row.time not in levels:
            raise row.line.error(f"there is a weight at time {row.time:g}, but there are no facts.")
    by_time = arrange_by_time(table.rows, nuclei)
    weights = []
    for time, level in levels.items():
        weight = by_time.get(time, np.full_like(level, np.nan))
        require_values(table, nuclei, time, np.isnan(weight) & ~np.isnan(level), "a weight")
        weights.append(np.nan_to_num(weight))
    return tuple(weights)


def _input_levels(table: LevelTable | None, nuclei: Nuclei, end: float) -> dict[float, np.ndarray]:
    """Return an array [input, nuclei14] for each time. The times span at least 0 to `end`."""
    if table is None:
        return {time: np.zeros((0, len(nuclei.late))) for time in (0.0, end)}
    by_time = arrange_by_time((row for row in table.rows if row.time >= 0), nuclei)
    if 0 not in by_time:
        raise table.section.error("has no inputs at time 0, where the model begins.")
    if max(by_time) < end:
        raise table.section.error(f"ends at time {max(by_time):g}, but the data go on until {end:g}.")
    last_needed = min(time for time in by_time if time >= end)
    levels = {}
    for time, level in by_time.items():
        if time > last_needed and np.isnan(level).any():
            break
        require_values(table, nuclei, time, np.isnan(level), "an input level")
        levels[time] = level[:, nuclei.parent] if time < DIVISION_TIME else level
    return levels


def _read_gradient(section: Block) -> LevelTable:
    """Read the maternal gradient. It has no times, so each row gets the time at which its cycle begins."""
    rows = []
    for line in section.lines:
        if not line.text.lower().startswith("lin"):  # a header begins with "lineage"
            lineage, level = line.numbers(2, "lineage and level")
            if lineage >= CYCLE_13.start:
                rows.append(make_row(line, lineage, 0 if lineage < CYCLE_13.stop else DIVISION_TIME, [level]))
    return LevelTable(section, None, rows)


def _gradient_at(time: float, table: LevelTable, nuclei: Nuclei) -> np.ndarray:
    level = arrange_by_time(table.rows, nuclei).get(time, np.full((1, len(nuclei.at(time))), np.nan))
    require_values(table, nuclei, time, np.isnan(level), "a maternal level")
    return level[0]
