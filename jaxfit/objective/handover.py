"""HANDOVER: the private names of a problem that other folders still read. Delete this file with them."""

from typing import Any


def _forward(name: str) -> Any:
    return property(lambda problem: getattr(getattr(problem, "definition", problem), name))


class OldNames:
    _points = _forward("evaluator")
    _evaluate = _forward("evaluate_points")
    _all_warnings = _forward("all_warnings")
    _closed_form = _forward("closed_form")
    _cores = _forward("cores")
    _device = _forward("device")
    _rtol = _forward("rtol")
    _has_moving_times = _forward("has_moving_times")
    _has_other_method = _forward("has_other_method")
    _may_be_corrected = _forward("may_be_corrected")
    _with_default_solver = _forward("with_default_solver")
    _measurement_columns = _forward("measurement_columns")
    _with_measured_constants = _forward("with_measured_constants")
