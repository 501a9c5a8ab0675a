"""Gene circuits as fitting problems."""

import math
import os
from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfit

from .circuit import Circuit
from .circuit_file import read_circuit
from .dynamics import build_model, gather, parameter_names
from .synthetic import NOISE, four_genes, six_genes

# Those of problem B6 of BioPreDyn-bench. Other kinds of parameter keep the file's limits.
_BENCHMARK_BOUNDS = {"R": (10.0, 30.0), "T": (-2.0, 2.0), "E": (-2.0, 2.0), "half_life": (5.0, 15.0)}
# A regulator at its highest level changes the total input by about this much in a plausible circuit.
_USUAL_INPUT, _LARGE_INPUT = 3.0, 10.0


def gap_gene(
    data: str | os.PathLike[str] | None = None, *, limits: str = "benchmark", penalty: str = "cost"
) -> jaxfit.Problem:
    """Return a gap-gene circuit of the Drosophila embryo, from a circuit file or with synthetic data.

    Genes regulate each other in a row of nuclei, which divide once, and their proteins diffuse (Jaeger et al.
    2004). The parameter `T_a_b` is the effect of the gene b on the gene a.

    Args:
        data: A circuit file of the Jaeger laboratory's programs. Without one, the problem has four genes in
            53 nuclei, and synthetic data.
        limits: `"benchmark"` for the bounds of BioPreDyn-bench, or `"file"` for the file's own.
        penalty: `"cost"` adds the penalty on large weights to the value. `"constraint"` allows only circuits
            without a penalty, which is how the evolution strategy of Jostins (2008) treats it.

    Returns:
        The problem. The nominal values are those of the file, or those behind the synthetic data.

    Raises:
        InputError: The file is malformed or uses what is not supported, such as mutants. The message names
            its line.

    Example:
        >>> jaxfit.models.gap_gene()
        <Problem: 37 free parameters, 1804 measurements>
    """
    if limits not in ("benchmark", "file"):
        raise jaxfit.InputError(f"limits must be 'benchmark' or 'file', not {limits!r}")
    bounds = _BENCHMARK_BOUNDS if limits == "benchmark" else {}
    if data is None:
        return _synthetic(four_genes(), bounds, penalty)
    circuit = read_circuit(data)
    _refuse_clashes(circuit, os.fsdecode(data))
    return _measured(circuit, bounds, penalty)


def gap_gene_6(data: str | os.PathLike[str] | None = None, *, penalty: str = "cost") -> jaxfit.Problem:
    """Return the gap-gene circuit of Jostins (2008), with 6 genes, 58 nuclei and 66 parameters.

    Args:
        data: A table of levels, with the columns `time`, `hb[0]`, `hb[1]` and so on. By default, synthetic
            data.
        penalty: `"cost"` or `"constraint"`, as in `gap_gene`.

    Returns:
        The problem. The nominal values of its parameters are those behind the synthetic data.

    Raises:
        InputError: The data cannot be read, or name a variable or condition that the model lacks.

    Example:
        >>> jaxfit.models.gap_gene_6()
        <Problem: 66 free parameters, 2958 measurements>
    """
    return _synthetic(six_genes(), {}, penalty) if data is None else _problem(six_genes(), {}, data, penalty)


def _refuse_clashes(circuit: Circuit, path: str) -> None:
    """Refuse a name that arises twice. Underscores join the names, so a gene with its own can cause that."""
    parameters = [str(name) for names in parameter_names(circuit).values() for name in names.flat]
    columns = [gene + suffix for gene in circuit.genes for suffix in ("", "_weight", "_SD")]
    for name, count in (*Counter(parameters).items(), *Counter(columns).items()):
        if count > 1:
            raise jaxfit.InputError(f"{path}: {name!r} would mean two things. Name the genes without '_'.")


def _measured(circuit: Circuit, bounds: Mapping[str, tuple[float, float]], penalty: str) -> jaxfit.Problem:
    """Return the problem with the levels and weights of the circuit's file as its data."""

    def padded(arrays: tuple[np.ndarray, ...], gene: int) -> np.ndarray:
        """Return [time, nucleus]. Before the division there are fewer nuclei, and NaN fills the row."""
        rows = [array[gene] for array in arrays]
        return np.array(
            [np.pad(row, (0, len(circuit.parent) - len(row)), constant_values=np.nan) for row in rows]
        )

    data = {"time": circuit.times}
    for row, gene in enumerate(circuit.genes):
        data |= {gene: padded(circuit.levels, row), f"{gene}_weight": padded(circuit.weights, row)}
    return _problem(circuit, bounds, data, penalty)


def _synthetic(circuit: Circuit, bounds: Mapping[str, tuple[float, float]], penalty: str) -> jaxfit.Problem:
    problem = _problem(circuit, bounds, None, penalty)
    table = problem.simulate(times=circuit.times)
    table.iloc[:, 1:] += np.random.default_rng(0).normal(0, NOISE, table.iloc[:, 1:].shape)
    note = f"The data are synthetic: an invented circuit at its nominal values, plus noise of SD {NOISE:g}."
    return problem.replace(data=table, note=note)


def _problem(
    circuit: Circuit, bounds: Mapping[str, tuple[float, float]], data: Any, penalty: str
) -> jaxfit.Problem:
    if penalty not in ("cost", "constraint"):
        raise jaxfit.InputError(f"penalty must be 'cost' or 'constraint', not {penalty!r}")
    genes = len(circuit.genes)
    # The highest level that each kind of weight multiplies. The penalty grows with those products.
    highest: dict[str, Any] = {
        "T": circuit.max_level[:genes],
        "E": circuit.max_level[genes:],
        "m": circuit.max_maternal,
        "h": 1.0,
    }
    names = parameter_names(circuit)

    def exponent(p: Mapping[str, Any]) -> jax.Array:
        """Return the weighted sum of the squared largest inputs. The penalty begins where it exceeds 1."""
        size = sum(
            jnp.sum((gather(circuit, p, kind) * highest[kind]) ** 2) for kind in highest if kind in names
        )
        return jnp.asarray(circuit.penalty_weight * size)

    # The constraint is equation 8 of Jostins. It ranks circuits as the penalty (7) does, and cannot overflow.
    restriction: dict[str, Any] = (
        {"penalty": lambda p: jnp.maximum(jnp.exp(exponent(p)) - math.e, 0)}
        if penalty == "cost"
        else {"subject_to": lambda simulation, p: exponent(p) - 1}
    )

    parameters = {}
    for kind, name_array in names.items():
        for index in map(tuple, np.argwhere(circuit.free[kind])):
            lower, upper = bounds.get(kind, circuit.limits[kind][index])
            # A search needs a distribution to start from where the bounds are infinite or very wide.
            spread: dict[str, Any] = {}
            if kind in highest and (level := np.broadcast_to(highest[kind], name_array.shape)[index]) > 0:
                spread = {
                    "distribution": jaxfit.Normal(0, _USUAL_INPUT / level),
                    "typical": _LARGE_INPUT / level,
                }
            elif math.isinf(upper - lower):
                spread = {"distribution": jaxfit.Normal(circuit.values[kind][index], 1)}
            nominal = circuit.values[kind][index]
            parameters[str(name_array[index])] = jaxfit.Parameter(lower, upper, nominal=nominal, **spread)
    return jaxfit.Problem(build_model(circuit), data, parameters, rtol=1e-8, atol=1e-8, **restriction)
