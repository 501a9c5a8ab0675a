"""The equations of a gene circuit (Jaeger et al. 2004), as a model with two stages.

In each nucleus, the level v of a gene's protein follows

    dv/dt = R g(u) + D (left + right - 2 v) - v ln(2) / half_life,    g(u) = (1 + u / sqrt(1 + u²)) / 2,

where left and right are its levels in the neighbouring nuclei. The total regulatory input is
u = T v + E inputs + m maternal + h.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfit

from .circuit import DIVISION_TIME, MITOSIS_TIME, Circuit

# Nuclei lie twice as far apart before they divide, and diffusion goes with the square of the distance.
_EARLY_DIFFUSION = 0.25


def parameter_names(circuit: Circuit) -> dict[str, np.ndarray]:
    """Return an array of names for each kind of parameter. `T_a_b` is the effect of b on a."""
    genes = circuit.genes
    names = {kind: np.array([f"{kind}_{gene}" for gene in genes]) for kind in circuit.values}
    for kind, regulators in (("T", genes), ("E", circuit.inputs)):
        names[kind] = np.array([[f"{kind}_{gene}_{other}" for other in regulators] for gene in genes])
    order = ("R", "T", "E", "m", "h", "half_life", "D")
    return {kind: names[kind] for kind in order if kind != "m" or circuit.maternal is not None}


def gather(circuit: Circuit, p: Mapping[str, Any], kind: str) -> jax.Array:
    """Return the parameters of one kind as an array. Those that are not free keep the circuit's values."""
    names, values = parameter_names(circuit)[kind], circuit.values[kind]
    return jnp.array(
        [p.get(name, value) for name, value in zip(names.flat, values.flat, strict=True)]
    ).reshape(names.shape)


def build_model(circuit: Circuit) -> jaxfit.ODE:
    """Return the ODE. A nucleus has the mean input of its daughters, which inherit its levels."""
    daughters = circuit.parent[:, None] == np.arange(circuit.initial.shape[1])
    early_levels = circuit.input_levels @ (daughters / daughters.sum(axis=0))
    division = jaxfit.Stage(
        DIVISION_TIME,
        rhs=_rhs(circuit, early=False),
        enter=lambda t, v, p: v[:, circuit.parent],
        inputs=_inputs(circuit, circuit.input_levels),
    )
    return jaxfit.ODE(
        _rhs(circuit, early=True),
        initial=dict(zip(circuit.genes, circuit.initial, strict=True)),
        inputs=_inputs(circuit, early_levels),
        switch_times=[MITOSIS_TIME],
        stages=[division],
    )


def _inputs(circuit: Circuit, levels: np.ndarray) -> dict[str, jaxfit.Input]:
    return {"inputs": jaxfit.Input(circuit.input_times, levels)} if circuit.inputs else {}


def _rhs(circuit: Circuit, early: bool) -> Callable[..., jax.Array]:
    maternal = circuit.maternal_early if early else circuit.maternal

    def rhs(t: jax.Array, v: jax.Array, p: Mapping[str, Any]) -> jax.Array:
        def column(kind: str) -> jax.Array:
            return gather(circuit, p, kind)[:, None]

        u = column("h")
        if maternal is not None:
            u += column("m") * maternal
        if circuit.inputs:
            u += gather(circuit, p, "E") @ p["inputs"]
        u += gather(circuit, p, "T") @ v
        production, diffusion = column("R") / 2, column("D")
        if early:
            production, diffusion = jnp.where(t < MITOSIS_TIME, production, 0), _EARLY_DIFFUSION * diffusion
        # A nucleus at an end is its own neighbour, so nothing flows out there.
        nucleus = np.arange(v.shape[1])
        neighbours = v[:, np.maximum(nucleus - 1, 0)] + v[:, np.minimum(nucleus + 1, nucleus[-1])]
        loss = np.log(2) / column("half_life") + 2 * diffusion
        return production * (1 + u * jax.lax.rsqrt(1 + u * u)) + diffusion * neighbours - loss * v

    return rhs
