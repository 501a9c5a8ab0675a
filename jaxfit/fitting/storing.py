"""Keeps a fit in a folder, and goes on from there if it is still the same run of the same problem."""

import contextlib
import functools
import json
import math
import platform
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np

from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter
from jaxfit.core.recording import Record, as_fields, note, so_far
from jaxfit.core.result import Result, with_details
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import by_field, by_key
from jaxfit.core.topics import Caveat, Topic
from jaxfit.fitting import corrections, fingerprint
from jaxfit.fitting.host import file_hashes
from jaxfit.fitting.options import FitOptions
from jaxfit.fitting.targets import SearchTarget
from jaxfit.fitting.workload import MachinePlan
from jaxfit.objective.evaluation.settling import Accuracy
from jaxfit.runtime.driver.budget import Budget
from jaxfit.runtime.driver.driver import RunDriver
from jaxfit.runtime.evaluators.base import Evaluator
from jaxfit.runtime.search.record import RunRecord
from jaxfit.runtime.search.revaluation import evaluate_again
from jaxfit.runtime.search.stored_record import record_from_archive, record_to_archive
from jaxfit.runtime.store import results
from jaxfit.runtime.store.archive import Archive, damaged
from jaxfit.runtime.store.folder import CHECKPOINT, FORMAT, Folder

_LIBRARIES = ("jaxfit", "jax", "jaxlib", "numpy", "diffrax", "llvmlite", "optax", "mpi4jax")
# The best value is judged anew at each end of a run, so an earlier warning about it no longer holds.
_TOPICS_OF_BEST_VALUE = (Topic.DRAWS_FAILED, Topic.VALUE_UNSETTLED)
_TEST_POINTS = 4


class Checkpointer:
    """What a fit keeps: its record, the plan for its machine, and the manifest that identifies it.

    Without a folder it keeps all of this in memory alone. Only the first rank touches the files. The driver
    decides when they are written.

    Attributes:
        plan: The device and the sizes of the search. A new run has one only once the caller has set it.
        record: What the run has found. After a resume, it begins as the stored one.
        earlier_seconds, earlier_compile_seconds: The times that the stored run has taken.
    """

    plan: MachinePlan

    def __init__(
        self, target: SearchTarget, options: FitOptions, driver: RunDriver, source: dict[str, Any] | None
    ) -> None:
        self._target, self._options, self._source = target, options, source
        self._driver, self._world = driver, driver.world
        self._folder = None if options.out is None else Folder(options.out)
        run_options = by_key(options.spec) | {"algorithm": options.spec.name, "seed": options.seed}
        starts = {name: parameter.start for name, parameter in target.parameters.items()}
        self._manifest: dict[str, Any] = {
            "options": json.loads(json.dumps(run_options, default=_as_json), parse_constant=str),
            "start": {name: start for name, start in starts.items() if start is not None},
        }
        self._stored: dict[str, Any] = {}  # the manifest of the run that this one resumes
        self.record = RunRecord()
        self.earlier_seconds = self.earlier_compile_seconds = 0.0

    def open(self, locks: contextlib.ExitStack) -> bool:
        """Lock the run's folder until `locks` closes, and read its run if that is to be resumed.

        Returns whether there is a stored run to go on with. All ranks must call it.
        """
        searched = [name for name, parameter in self._target.parameters.items() if not parameter.fixed]
        call = repr((self._manifest["options"], self._options.budget, searched, bool(self._folder)))
        if len(set(self._world.allgather(call))) > 1:
            raise InputError(
                "the ranks make one fit together, but their parameters, options or seeds differ. For "
                "separate runs, set JAXFIT_MPI=0"
            )
        if not self._folder:
            return False
        identity = self._target.fingerprint()
        self._manifest |= {
            "source": self._source,
            "problem": identity.as_stored() | {"searched": searched},
            "host_files": identity.host_files,
        }
        self._stored, self.record = self._world.broadcast(lambda: self._read(locks, identity.data_digests))
        if self._stored:
            self._resume()
        return bool(self._stored)

    # Opening a stored run.

    def _read(self, locks: contextlib.ExitStack, data_digests: Mapping[str, str]) -> tuple[dict, RunRecord]:
        """Lock the folder, and return its manifest and record, which are empty for a new run.

        Raises:
            InputError: The folder holds a run with other options, or of another problem.
        """
        folder = self._folder
        assert folder
        locks.enter_context(folder.writable())
        if not (self._options.resume and folder.has_checkpoint):
            folder.require_unused()
            return {}, RunRecord()
        archive, problem = folder.read(), self._manifest["problem"]
        try:
            stored = corrections.with_data_read_anew(archive.manifest, data_digests)
            fingerprint.require_same_options(folder.name, stored, self._manifest)
            changes = fingerprint.changes_of_problem(stored["problem"], problem)
            # From the same files, a later release may rightly read another problem.
            is_corrected = corrections.is_older(stored) and corrections.has_same_files(stored, self._source)
            if changes and not is_corrected:
                fingerprint.refuse(folder.name, changes)
            if changes := file_hashes.changes(stored.get("host_files"), self._manifest["host_files"]):
                fingerprint.refuse(folder.name, changes)
            return stored, record_from_archive(archive)
        except (KeyError, TypeError):
            raise damaged(folder.path / CHECKPOINT, FORMAT) from None

    def _resume(self) -> None:
        """Take over the stored run's options, plan and times, and its limits unless the user gives others."""
        stored, result = self._stored, self._stored["result"]
        self.earlier_seconds, self.earlier_compile_seconds = result["seconds"], result["compile_seconds"]
        self._manifest |= {name: stored[name] for name in ("options", "start", "probes")}
        self.plan = MachinePlan(**by_field(MachinePlan, stored["decided"]))
        self._manifest["source"] = self._source or stored["source"]
        unlimited, limits = by_key(Budget()), by_key(self._options.budget)
        new_limits = {key: limit for key, limit in limits.items() if limit != unlimited[key]}
        old_limits = {key: limit for key, limit in stored["budget"].items() if limit is not None}
        if new_limits:  # a limit that has ended the run would end it again at once
            old_limits.pop(result["stop_reason"], None)
        self._driver.resume(self.earlier_seconds, Budget(**by_field(Budget, old_limits | new_limits)))

    def parameters_with_start(self) -> dict[str, Parameter]:
        """Return the target's parameters, with the start values at which the run first began."""
        starts, parameters = self._manifest["start"], self._target.parameters
        return {name: replace(parameter, start=starts.get(name)) for name, parameter in parameters.items()}

    def move_to_cpu(self, plan: MachinePlan) -> None:
        """Take this plan after the GPU has failed. A run that has begun keeps its number of islands."""
        has_begun = self._world.broadcast(lambda: bool(self.record.snapshots))
        self.plan = plan._replace(islands=self.plan.islands) if has_begun else plan

    def check_model(self, evaluator: Evaluator, space: Space) -> None:
        """Compare the model with the stored run's by its values, or store those of a new run.

        If a correction in jaxfit has moved the values, the run's points are evaluated again. Any other change
        is refused. All ranks must call it.
        """
        if not self._folder:
            return
        correction = self._world.broadcast(lambda: self._find_correction(evaluator)) if self._stored else ""
        if correction:
            convert = corrections.conversion(self._stored, self._target.parameters)
            evaluate_again(self.record, evaluator, self._world, convert)
            consequence = "Its points are evaluated again, and the search goes on from the best of them"
            if self._world.rank == 0:
                warnings.warn(corrections.caveat(self._folder.name, correction, consequence), stacklevel=2)
        if correction or not self._stored:
            count = 0 if self.plan.workers else _TEST_POINTS  # on the host, an evaluation may take hours
            probes = self._world.broadcast(lambda: fingerprint.probes(evaluator, space, count))
            self._manifest["probes"] = probes
        self._manifest["numerics"] = corrections.NUMERICS

    def _find_correction(self, evaluator: Evaluator) -> str:
        """Return what a correction has changed in the stored run, or an empty text if nothing has changed."""
        assert self._folder
        stored = self._stored
        if changes := fingerprint.changes_of_problem(stored["problem"], self._manifest["problem"]):
            return "; ".join(sorted(changes)[:5])  # `_read` has let them pass as a correction
        best = None if self._target.traits.is_noisy else self.record.best()
        moved = fingerprint.moved_values(stored, best, evaluator)
        if not moved:
            return ""
        unrefined = evaluator.at(Accuracy(refines=False))

        def is_from_a_correction(point: fingerprint.RepeatedValue) -> bool:
            unrefined_value = functools.partial(fingerprint.value_or_none, unrefined, point.x)
            return corrections.explain(point.old, unrefined_value, self._target.may_be_corrected())

        is_explained = corrections.is_older(stored) and (
            corrections.has_same_files(stored, self._source)
            or corrections.was_likelihood([point.old for point in moved], [point.new for point in moved])
            or all(map(is_from_a_correction, moved))
        )
        if not is_explained:
            fingerprint.refuse(self._folder.name, [str(moved[-1])])
        return str(moved[-1])

    # Writing.

    def save(self, result_so_far: Callable[[], Result]) -> None:
        """Write a checkpoint of the record. Other ranks than the first only schedule the next one."""
        assert self._folder
        with self._driver.saving(self._folder.path, f"{self._folder.name}: a checkpoint"):
            if self._world.rank == 0:
                self._write(self._of_whole_run(result_so_far()))

    def finish(self, result: Result) -> Result:
        """On the first rank: give the result the warnings of the whole run, and save it if that can be."""
        if result.details.failed_draws_note and not math.isnan(result.best_value):
            text = f"{result.details.failed_draws_note}; the best value is the mean of the others"
            warnings.warn(Caveat(Topic.DRAWS_FAILED, text), stacklevel=2)
        for text, code in self._earlier_warnings().items():
            note({text: code})
            warnings.warn(Caveat(Topic(code) if code in list(Topic) else Topic.OTHER, text), stacklevel=2)
        result = self._of_whole_run(result)
        if self._folder and self.record.conclusions:  # without any, it was stopped while it compiled
            with self._driver.saving(self._folder.path, f"{self._folder.name}: the result", warns=False):
                self._write(result)
        return result

    def _earlier_warnings(self) -> Record:
        """Return the stored run's warnings, but for those on a topic that has been judged anew since."""
        stored, recent = self._stored.get("result", {}), so_far()
        outdated = {*recent.values(), *_TOPICS_OF_BEST_VALUE} - {Topic.OTHER}
        pairs = zip(stored.get("warnings", ()), stored.get("warning_codes", ()), strict=True)
        return {text: code for text, code in pairs if code not in outdated and text not in recent}

    def _of_whole_run(self, result: Result) -> Result:
        """Return the result with the earlier warnings. A finished run that did not go on keeps its times."""
        result = replace(result, **as_fields(self._earlier_warnings() | so_far()))
        stored = self._stored.get("result", {})
        if stored.get("stop_reason", "running") == "running" or result.evaluations > stored["evaluations"]:
            return result
        rows, end = result.details.history, self.earlier_seconds
        history = tuple((island, min(seconds, end), *rest) for island, seconds, *rest in rows)
        result = with_details(result, history=history)
        return replace(result, seconds=end, compile_seconds=self.earlier_compile_seconds)

    def _write(self, result: Result) -> None:
        assert self._folder
        result_part, record_part = results.as_stored(result), record_to_archive(self.record)
        limits = by_key(self._driver.budget)
        manifest = {
            **result_part.manifest,
            **self._manifest,
            "decided": by_key(self.plan),
            "budget": {name: results.finite_or_none(limit) for name, limit in limits.items()},
            "versions": versions(),
            "ranks": self._world.size,
            "device": result.device,
            "machine": platform.machine(),
        }
        arrays = {**result_part.arrays, **record_part.arrays}
        self._folder.write_checkpoint(Archive(manifest | record_part.manifest, arrays))
        self._folder.write_plan(manifest)
        results.write_tables(self._folder, result)


def searched_in_stored_run(options: FitOptions) -> list[str]:
    """Return the parameters that the run to be resumed has searched for, if there is such a run."""
    # Whatever is wrong with the folder is reported when the `Checkpointer` opens it.
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError, KeyError, TypeError):
        if options.resume and options.out is not None and (folder := Folder(options.out)).has_checkpoint:
            return list(folder.read().manifest["problem"]["searched"])
    return []


@functools.cache
def versions() -> dict[str, str]:
    """Return the versions of Python, and of those installed libraries on which a result may depend."""
    by_name = {"python": platform.python_version()}
    for library in _LIBRARIES:
        with contextlib.suppress(PackageNotFoundError):
            by_name[library] = version(library)
    return by_name


def _as_json(setting: Any) -> Any:
    """Return a stable stand-in for a setting's value that JSON cannot hold."""
    if hasattr(setting, "shape") or isinstance(setting, range):
        return np.asarray(setting).tolist()
    return re.sub(r" at 0x\w+", "", repr(setting))  # a function's address differs in each process
