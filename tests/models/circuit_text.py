"""Write the text of a small synthetic circuit file, with values that tests can predict."""

import numpy as np

LABELS = {
    "R": "promoter_strengths",
    "T": "genetic_interconnect_matrix",
    "E": "external_input_strengths",
    "m": "maternal_connection_strengths",
    "h": "promoter_thresholds",
    "D": "diffusion_parameter(s)",
    "half_life": "protein_half_lives",
    "delay": "translational_transcriptional_delays",
}
LIMITS = {"R": "(10, 30)", "D": "(0.0, 0.3)", "half_life": "(5, 20)", "delay": "(2, 10)"}
WEIGHT = 0.5


def gene_level(gene, lineage, time):
    return 10 * (gene + 1) + lineage % 16 + time


def input_level(index, lineage, time):
    return 5 * (index + 1) + lineage % 8 + time / 2


def maternal_level(lineage):
    return 1 + lineage % 32


def default_values(genes, inputs):
    """The `input` section, for these numbers of genes and inputs."""
    each = {"R": 20, "m": 0, "h": -2.5, "D": 0.25, "half_life": 8, "delay": 6}
    return {key: np.full(genes, float(value)) for key, value in each.items()} | {
        "T": -np.arange(genes * genes).reshape(genes, genes) / 256,
        "E": (1 + np.arange(genes * inputs).reshape(genes, inputs)) / 128,
    }


def circuit_text(
    genes=("hb", "Kr"),
    inputs=("bcd",),
    nuclei=5,
    first_lineage=8227,
    tweak=None,
    *,
    values=None,
    times=(10.5, 25, 40),
    weights=True,
    headers=True,
    penalty="0.00025",
):
    """`nuclei` and `first_lineage` are those of cycle 14. The ID letters are A, B, ... and a, b, ...

    `tweak` and `values` map keys of LABELS to arrays, or to one number for all. R, T, E and half_life
    are free unless `tweak` says otherwise.
    """
    defaults = default_values(len(genes), len(inputs))
    free = {key: key in ("R", "T", "E", "half_life") for key in LABELS} | (tweak or {})
    late = range(first_lineage, first_lineage + nuclei)
    early = range(late[0] // 2, late[-1] // 2 + 1)

    def parameters(values):
        for key, label in LABELS.items():
            yield f"{label}:"
            for row in np.atleast_2d(np.broadcast_to(values[key], defaults[key].shape)):
                yield " ".join(f"{float(value):.12g}" for value in row)

    def limits():
        yield from ("Lambda_for_penalty:", penalty)
        for key, label in LABELS.items():
            yield from (f"{label}:", " ".join([LIMITS[key]] * len(genes)) if key in LIMITS else "N/A")

    def table(names, table_times, level):
        if headers:
            yield " ".join(["lin", "t", *names])
        for time in table_times:
            for lineage in early if time < 21.1 else late:
                levels = (level(column, lineage, time) for column in range(len(names)))
                yield " ".join(f"{value:.12g}" for value in (lineage, time, *levels))

    problem = {
        "number_of_genes": len(genes),
        "number_of_external_inputs": len(inputs),
        "gene_IDs": "".join(chr(ord("A") + index) for index in range(len(genes))),
        "external_gene_IDs": "".join(chr(ord("a") + index) for index in range(len(inputs))),
        "number_of_cell_divisions": 1,
        "numbers_of_nuclei_at_cycle_14": nuclei,
        "diffusion_schedule": "B",
    }
    sections = {
        "problem": [f"{label}:\n{value}" for label, value in problem.items()],
        "genotypes": [f"bias_wt facts_wt bcd_wt hist_wt ext_wt {'weights_wt ' * weights}{'W' * len(genes)}"],
        "input": parameters(defaults | (values or {})),
        "tweak": parameters(free),
        "limits": limits(),
        "bias_wt": table(genes, [0], gene_level),
        "facts_wt": table(genes, times, gene_level),
        "weights_wt": table(genes, times, lambda *_: WEIGHT) if weights else None,
        "ext_wt": table(inputs, sorted({0, *times}), input_level) if inputs else None,
        "bcd_wt": [f"{lineage} {maternal_level(lineage)}" for lineage in (*early, *late)],
    }
    return "\n".join("\n".join([f"${name}", *lines, "$$\n"]) for name, lines in sections.items() if lines)
