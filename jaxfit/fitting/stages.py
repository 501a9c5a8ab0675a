"""From an algorithm's name, its settings and a number of islands to the stages of a run."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax

from jaxfit.algorithms.base import Algorithm, ProblemTraits, population_of
from jaxfit.algorithms.parallel_methods import PARALLEL, Parallel
from jaxfit.algorithms.registry import build_algorithm, defaults_of, imported, name_of
from jaxfit.core.errors import InputError, as_count, unknown
from jaxfit.core.space import Space
from jaxfit.runtime.search.rounds import Stage

_FEWEST_ISLANDS = 4  # of a parallel method, by default
_MOST_ISLANDS = 2**16
_ONE_SEARCH = ("ar-exchange", "lam", "simplex")  # their rows belong together, so ranks share the batches


class AlgorithmSpec(NamedTuple):
    algorithm: Any
    settings: Mapping[str, Any]
    starts: int | None
    refine: bool
    islands: int | None


def checked_settings(settings: Any) -> dict[str, Any]:
    if settings is None:
        return {}
    if not isinstance(settings, Mapping):
        raise InputError(f"settings must map names to values, as in {{'population': 50}}, not {settings!r}")
    return {str(key): value for key, value in settings.items()}


def checked(choice: AlgorithmSpec) -> AlgorithmSpec:
    settings = checked_settings(choice.settings)
    if not isinstance(choice.refine, bool):
        raise InputError(f"refine must be True or False, not {choice.refine!r}")
    name_of(choice.algorithm)
    starts = None if choice.starts is None else as_count(choice.starts, "starts")
    islands = None if choice.islands is None else as_count(choice.islands, "islands")
    if (islands or 1) > _MOST_ISLANDS:
        raise InputError(f"islands must be at most {_MOST_ISLANDS}, not {islands}")
    return AlgorithmSpec(choice.algorithm, settings, starts, choice.refine, islands)


def island_count(choice: AlgorithmSpec, ranks: int) -> int:
    name = name_of(choice.algorithm)
    if choice.islands is not None:
        return choice.islands
    if name in _ONE_SEARCH or choice.settings.get("corners"):
        return 1
    return min(max(ranks, _FEWEST_ISLANDS if name in PARALLEL else 1), choice.starts or _MOST_ISLANDS)


def build_stages(
    choice: AlgorithmSpec, count: int, task: ProblemTraits, space: Space, is_asynchronous: bool
) -> list[Stage]:
    """The search, and the simplex that refines its result if that is wanted."""
    groups = _grouped(choice, count)
    parallel = PARALLEL.get(name_of(choice.algorithm))
    if parallel and not parallel.policy:
        groups[""], count = {"chains": count} | groups[""], 1
    for key in groups["islands"] if count == 1 else ():
        raise InputError(f"the setting 'islands.{key}' has no effect without several islands")
    if count > 1 and (count > (choice.starts or count) or groups[""].get("corners")):
        shared = "the corners" if groups[""].get("corners") else f"{choice.starts} starts"
        raise InputError(f"{count} islands cannot share {shared}")
    methods = _methods(choice, parallel, groups, count, task)
    policy = (
        _policy(choice, parallel, groups["islands"], methods, space, is_asynchronous) if count > 1 else None
    )
    stages = [Stage(methods, policy)]
    if choice.refine:  # the simplex leaves integers as it finds them, which will do after another search
        stages.append(
            Stage([build_algorithm("simplex", groups["refine"], None, task._replace(has_integers=False))])
        )
    return stages


def _grouped(choice: AlgorithmSpec, count: int) -> dict[str, dict[str, Any]]:
    """By what stands before the dot: nothing, `refine`, `islands` or an island's number."""
    groups: dict[str, dict[str, Any]] = {"": {}, "refine": {}, "islands": {}}
    for key, value in choice.settings.items():
        group, _, name = key.rpartition(".")
        if group.isdecimal() and int(group) >= count:
            raise InputError(f"the setting {key!r} names no island: they are numbered from 0 to {count - 1}")
        if group == "refine" and not choice.refine:
            raise InputError(f"the setting {key!r} has no effect without refine")
        if not group.isdecimal() and group not in groups:
            raise unknown("group of settings", group, ["islands", "refine"], f"the setting {key!r}")
        groups.setdefault(str(int(group)) if group.isdecimal() else group, {})[name] = value
    return groups


def _methods(
    choice: AlgorithmSpec,
    parallel: Parallel | None,
    groups: dict[str, dict[str, Any]],
    count: int,
    task: ProblemTraits,
) -> list[Algorithm]:
    usual = parallel.method if parallel else choice.algorithm
    common = {**(parallel.settings if parallel else {}), **groups[""]}
    built: dict[Any, Algorithm] = {}
    methods = []
    for number in range(count):
        own = dict(groups.get(str(number), {}))
        name = own.pop("algorithm", usual)
        if name != usual and (parallel or name in PARALLEL):
            raise InputError(
                f"a parallel method brings its own islands, so island {number} cannot run {name!r}"
            )
        starts = choice.starts and (choice.starts + count - 1 - number) // count
        key = starts, number if str(number) in groups else None
        if key not in built:
            method: Any = build_algorithm(name, (common if name == usual else {}) | own, starts, task)
            # A cooperative search is worth its ranks only if it uses the budget.
            built[key] = (
                replace(method, _patient=True) if parallel and hasattr(method, "_patient") else method
            )
        methods.append(built[key])
    return methods


def _policy(
    choice: AlgorithmSpec,
    parallel: Parallel | None,
    settings: dict[str, Any],
    methods: list[Algorithm],
    space: Space,
    is_asynchronous: bool,
) -> Any:
    parallel = parallel or Parallel("", "", of_policy={"asynchronous": is_asynchronous})
    kind = imported(str(parallel.policy))
    for key in settings.keys() - defaults_of(kind).keys():
        raise unknown("setting", f"islands.{key}", [f"islands.{own}" for own in defaults_of(kind)])
    if choice.starts is None and all(_has_population(method, space) for method in set(methods)):
        return kind(**{**parallel.of_policy, **settings}, _count=len(methods))
    if parallel.method or settings.get("topology", "none") != "none":
        what = "a method without a population" if choice.starts is None else "a table of separate starts"
        raise InputError(f"the islands of {what} cannot exchange members")
    return kind(
        **{**parallel.of_policy, "interval": 100, **settings, "topology": "none"}, _count=len(methods)
    )


def _has_population(method: Algorithm, space: Space) -> bool:
    if hasattr(method, "residents"):
        return True
    return jax.eval_shape(lambda: population_of(method, method.init(jax.random.key(0), space))) is not None
