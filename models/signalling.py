"""An invented signalling network of the size of the SSP case of Penas (2017, section 4.5.1)."""

import dataclasses
from typing import Any

import numpy as np

import jaxfit

from .logic import logic_problem
from .selection import switch_name
from .sif import parse_network

# Two ligands act through three cascades, with two negative feedback loops.
_TRUE_NETWORK = """
growth      1 g_receptor
g_receptor  1 lipid and1
brake      -1 and1
and1        1 exchanger
exchanger   1 gtpase
gtpase      1 kinase1
kinase1     1 kinase2
kinase2     1 kinase3
kinase3     1 phosphatase
phosphatase 1 brake
lipid       1 survival
survival   -1 storage
cytokine    1 c_receptor
c_receptor  1 adaptor
adaptor     1 ligase stress1
ligase      1 relay
relay       1 releaser
releaser   -1 keeper
exporter    1 keeper
keeper     -1 immune
immune      1 exporter
stress1     1 stress2
stress2     1 stress3 and2
kinase2     1 and2
and2        1 factor
gtpase      1 stress1
factor      1 response
"""
_FALSE_GATES = """
g_receptor  1 exchanger
brake      -1 exchanger
stress2     1 factor
kinase2     1 factor
releaser   -1 and3
exporter    1 and3
and3        1 keeper
c_receptor  1 lipid
survival   -1 kinase1
kinase3     1 relay
"""
_MEASURED = ["kinase1", "kinase3", "storage", "immune", "stress3", "response"]
_STIMULI = {"none": (), "growth": ("growth",), "cytokine": ("cytokine",), "both": ("growth", "cytokine")}
_AT_REST = {"storage": 1.0, "keeper": 1.0}
_TIMES = np.arange(2, 33, 2)
_SD = 0.05
_NOMINAL_RANGES = {"k": (0.3, 0.7), "n": (2, 4), "tau": (0.5, 3)}  # the true values are drawn from these


def signalling(data: Any = None) -> jaxfit.Problem:
    """Return the problem of choosing a logic network by AIC, with 34 binary and 86 real parameters.

    The network is invented, and has 26 states and 10 conditions. The nominal values are the true network,
    which has 26 of the 34 gates, and its parameters. See `logic_ode` for the equations.

    Args:
        data: A table of the nodes' activities in the problem's conditions. By default, synthetic data.

    Returns:
        The problem. Its methods `selected_gates` and `selected_sif` give the network that a fit has chosen.

    Raises:
        InputError: The data cannot be read, or name a variable or condition that the model lacks.

    Example:
        >>> jaxfit.models.signalling().selected_gates()[0]
        'growth -> g_receptor'
    """
    conditions = {name: _AT_REST | dict.fromkeys(stimuli, 1.0) for name, stimuli in _STIMULI.items()}
    for inhibited in ("lipid", "kinase1"):
        for name in ("growth", "cytokine", "both"):
            conditions[f"{name}_no_{inhibited}"] = conditions[name] | {f"{inhibited}_inhibition": 1.0}
    network = parse_network(_TRUE_NETWORK + _FALSE_GATES, "signalling")
    problem = logic_problem(network, "signalling", data, conditions, select=True)
    truth = parse_network(_TRUE_NETWORK, "signalling")
    true_switches = {switch_name(gate, node) for node, gates in truth.items() for gate in gates}
    random, parameters = np.random.default_rng(0), {}
    for name, parameter in problem.parameters.items():
        if parameter.integer:
            nominal = float(name in true_switches)
        else:
            nominal = round(random.uniform(*_NOMINAL_RANGES[name.partition("_")[0]]), 2)
        parameters[name] = dataclasses.replace(parameter, nominal=nominal)
    problem = problem.replace(parameters=parameters)
    if data is not None:
        return problem
    table = problem.simulate(times=_TIMES, variables=_MEASURED)
    table[_MEASURED] += _SD * random.standard_normal((len(table), len(_MEASURED)))
    note = f"The data are synthetic: an invented network at its nominal values, plus noise of SD {_SD}."
    return problem.replace(data=table.assign(**{f"{name}_SD": _SD for name in _MEASURED}), note=note)
