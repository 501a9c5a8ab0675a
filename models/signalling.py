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


def signalling(data: Any = None) -> jaxfit.Problem:
    """Choose among 34 gates and fit 86 real parameters by AIC, with 26 states and 10 conditions.

    The nominal values are the true network, which has 26 of the gates, and its parameters.

    Args:
        data: A table of the nodes' activities under those conditions. By default, synthetic data.
    """
    conditions = {
        name + (f"_no_{blocked}" if blocked else ""): _AT_REST
        | dict.fromkeys(stimuli, 1.0)
        | ({f"{blocked}_inhibition": 1.0} if blocked else {})
        for blocked in ("", "lipid", "kinase1")
        for name, stimuli in _STIMULI.items()
        if stimuli or not blocked
    }
    network = parse_network(_TRUE_NETWORK + _FALSE_GATES, "signalling")
    problem = logic_problem(network, "signalling", data, conditions, select=True)
    truth = parse_network(_TRUE_NETWORK, "signalling")
    on = {switch_name(gate, node) for node, gates in truth.items() for gate in gates}
    random = np.random.default_rng(0)
    ranges = {"k": (0.3, 0.7), "n": (2, 4), "tau": (0.5, 3)}
    nominal = {
        name: float(name in on) if own.integer else round(random.uniform(*ranges[name.partition("_")[0]]), 2)
        for name, own in problem.parameters.items()
    }
    parameters = {
        name: dataclasses.replace(own, nominal=nominal[name]) for name, own in problem.parameters.items()
    }
    problem = problem.replace(parameters=parameters)
    if data is not None:
        return problem
    table = problem.simulate(times=_TIMES, variables=_MEASURED)
    table[_MEASURED] += _SD * random.standard_normal((len(table), len(_MEASURED)))
    note = f"The data are synthetic: an invented network at its nominal values, plus noise of SD {_SD}."
    return problem.replace(data=table.assign(**{f"{name}_SD": _SD for name in _MEASURED}), note=note)
