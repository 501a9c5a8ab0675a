"""Keeps a run in a folder, and goes on from there if it is still the same run of the same problem."""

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
from typing import Any, NamedTuple

import numpy as np

from jaxfit.algorithms.base import ProblemTraits
from jaxfit.algorithms.registry import name_of
from jaxfit.core.errors import InputError, NotSaved
from jaxfit.core.parameters import Parameter
from jaxfit.core.recording import Record, as_fields, note, so_far
from jaxfit.core.result import Result
from jaxfit.core.space import Space
from jaxfit.core.stored_keys import by_field, by_key
from jaxfit.core.topics import Caveat, Topic
from jaxfit.fitting import corrections, fingerprint
from jaxfit.fitting.host import file_hashes
from jaxfit.fitting.stages import AlgorithmSpec
from jaxfit.objective.evaluation.settling import Accuracy
from jaxfit.runtime.driver.clock import Budget
from jaxfit.runtime.evaluators.base import Evaluator
from jaxfit.runtime.mpi.world import World
from jaxfit.runtime.search.ledger import RunRecord
from jaxfit.runtime.search.revaluation import evaluate_again
from jaxfit.runtime.store import results, states
from jaxfit.runtime.store.archive import REMEDY, Archive, damaged
from jaxfit.runtime.store.folder import CHECKPOINT, FORMAT, Folder

_LIBRARIES = ("jaxfit", "jax", "jaxlib", "numpy", "diffrax", "llvmlite", "optax", "mpi4jax")
# The best value is judged anew at each end of a run, so an earlier warning about it no longer holds.
_OF_THE_BEST_VALUE = (Topic.DRAWS_FAILED, Topic.VALUE_UNSETTLED)


class Storage(NamedTuple):
    out: Any
    resume: bool
    problem: Callable[[], dict[str, Any]]  # what tells it from another; see `sameness`
    source: dict[str, Any] | None = None  # how the command line has made it


class Checkpointer:
    """Without a folder it keeps nothing. Only the first rank touches the files."""

    def __init__(
        self,
        storage: Storage,
        choice: AlgorithmSpec,
        seed: int,
        budget: Budget,
        searched: Mapping[str, Parameter],
        world: World,
    ) -> None:
        if not isinstance(storage.resume, bool):
            raise InputError(f"resume must be True or False, not {storage.resume!r}")
        if storage.resume and storage.out is None:
            raise InputError("resume goes on from a folder; name that as out")
        self._storage, self._world, self.budget = storage, world, budget
        self._folder = None if storage.out is None else Folder(storage.out)
        options = by_key(choice) | {"algorithm": name_of(choice.algorithm), "seed": seed}
        self._manifest: dict[str, Any] = {
            "options": json.loads(json.dumps(options, default=_plain), parse_constant=str),
            "start": {name: own.start for name, own in searched.items() if own.start is not None},
        }
        self._stack, self._ledger, self._has_warned = contextlib.ExitStack(), RunRecord(), False
        self._searched = searched
        self._stored: dict[str, Any] = {}
        self._digests: dict[str, Any] = {}
        self._free = [name for name, own in searched.items() if not own.fixed]
        self.seconds = self.compile_seconds = 0.0
        self._unsaved = ""  # why the result could not be saved

    def __enter__(self) -> "Checkpointer":
        with contextlib.ExitStack() as stack:
            stack.push(self._stack)
            calls = self._world.allgather(
                repr((self._manifest["options"], self.budget, self._free, bool(self._folder)))
            )
            if len(set(calls)) > 1:
                raise InputError(
                    "the ranks make one fit together, but their parameters, options or seeds differ. For "
                    "separate runs, set JAXFIT_MPI=0"
                )
            if self._folder:
                problem = self._storage.problem() | {"searched": self._free}
                files = {"host_files": problem.pop("host_files", {})}
                self._digests = {"data": problem.get("data")}
                self._digests[corrections.EARLIER_DATA] = problem.pop(corrections.EARLIER_DATA, None)
                self._manifest |= {"source": self._storage.source, "problem": problem} | files
                self._stored, self._ledger = self._world.broadcast(self._opened)
            if self._stored:
                self._go_on(self._stored)
            stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.close()

    def _opened(self) -> tuple[dict[str, Any], RunRecord]:
        folder = self._folder
        assert folder
        self._stack.enter_context(folder.writable())
        if not (self._storage.resume and folder.has_checkpoint):
            folder.require_unused()
            return {}, RunRecord()
        archive = folder.read()
        try:
            stored = corrections.with_data_read_anew(archive.manifest, self._digests)
            self._require_same(folder.name, stored)
            if changes := file_hashes.changes(
                archive.manifest.get("host_files"), self._manifest["host_files"]
            ):
                fingerprint.refuse(folder.name, changes)
            return stored, states.stored_ledger(archive)
        except (KeyError, TypeError):
            raise damaged(folder.path / CHECKPOINT, FORMAT) from None

    def _require_same(self, folder: str, stored: dict[str, Any]) -> None:
        """From the same files, a later release may rightly read another problem."""
        fingerprint.require_same_options(folder, stored, self._manifest)
        changes = fingerprint.changes_of_problem(stored["problem"], self._manifest["problem"])
        if changes and not (corrections.is_older(stored) and self._has_same_files(stored)):
            fingerprint.refuse(folder, changes)

    def _has_same_files(self, stored: dict[str, Any]) -> bool:
        return corrections.has_same_files(stored, self._storage.source)

    def _go_on(self, stored: dict[str, Any]) -> None:
        result = stored["result"]
        self.seconds, self.compile_seconds = result["seconds"], result["compile_seconds"]
        self._manifest |= {name: stored[name] for name in ("options", "start", "decided", "probes")}
        self._manifest["source"] = self._manifest["source"] or stored["source"]
        unlimited = by_key(Budget())
        given = {key: limit for key, limit in by_key(self.budget).items() if limit != unlimited[key]}
        kept = {key: limit for key, limit in stored["budget"].items() if limit is not None}
        if given:  # a limit that has ended the run would end it again at once
            kept.pop(result["stop_reason"], None)
        self.budget = Budget(**by_field(Budget, unlimited | kept | given))

    def decided(self, decide: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        return self._manifest.setdefault("decided", self._world.broadcast(decide))

    def move_to_cpu(self, for_the_cpu: dict[str, Any]) -> None:
        """After its GPU has failed. A run that has begun keeps its islands."""
        decided = self._manifest["decided"]
        has_begun = self._world.broadcast(lambda: bool(self._ledger.snapshots))
        decided |= for_the_cpu | ({"islands": decided["islands"]} if has_begun else {})

    def with_stored_start(self, parameters: Mapping[str, Parameter]) -> dict[str, Parameter]:
        return {
            name: replace(own, start=self._manifest["start"].get(name)) for name, own in parameters.items()
        }

    def ledger(self, result_so_far: Callable[[RunRecord], Result]) -> RunRecord:
        self._ledger.saves = bool(self._folder)
        if self._folder and self._world.rank == 0:
            self._ledger.write = lambda ledger: self._checkpoint(ledger, result_so_far(ledger))
        return self._ledger

    @property
    def tightenings(self) -> int:
        return self._ledger.tightenings

    def check_model(
        self, evaluator: Evaluator, space: Space, task: ProblemTraits, may_be_corrected: Callable[[], bool]
    ) -> None:
        """All ranks call it. A stored run whose values a correction has moved is evaluated again."""
        if not self._folder:
            return
        is_new = not self._stored
        if not is_new and (
            change := self._world.broadcast(lambda: self._correction(evaluator, task, may_be_corrected))
        ):
            convert = corrections.conversion(self._stored, self._searched)
            evaluate_again(self._ledger, evaluator, self._world, convert)
            consequence = "Its points are evaluated again, and the search goes on from the best of them"
            if self._world.rank == 0:
                warnings.warn(corrections.caveat(self._folder.name, change, consequence), stacklevel=2)
            is_new = True
        if is_new:  # on the host, an evaluation may take hours
            count = 0 if task.workers else 4
            self._manifest["probes"] = self._world.broadcast(
                lambda: fingerprint.probes(evaluator, space, count)
            )
        self._manifest["numerics"] = corrections.NUMERICS

    def _correction(
        self, evaluator: Evaluator, task: ProblemTraits, may_be_corrected: Callable[[], bool]
    ) -> str:
        """What a correction has changed in the stored run, if anything. Any other change is refused."""
        assert self._folder
        stored, best = self._stored, None if task.is_noisy else self._ledger.best(False)
        if changes := fingerprint.changes_of_problem(stored["problem"], self._manifest["problem"]):
            return "; ".join(sorted(changes)[:5])
        if not (moved := fingerprint.moved_values(stored, best, evaluator)):
            return ""
        unrefined = evaluator.at(Accuracy(refines=False))
        is_explained = corrections.is_older(stored) and (
            self._has_same_files(stored)
            or corrections.was_likelihood([point.old for point in moved], [point.new for point in moved])
            or all(
                corrections.explain(
                    point.old, functools.partial(point.value_with, unrefined), may_be_corrected()
                )
                for point in moved
            )
        )
        if not is_explained:
            fingerprint.refuse(self._folder.name, [str(moved[-1])])
        return str(moved[-1])

    def finish(self, ledger: RunRecord, result: Result) -> Result:
        """The result as the user gets it: with the warnings of the whole run, and saved if that can be."""
        if result._failed_draws and not math.isnan(result.best_value):
            text = f"{result._failed_draws}; the best value is the mean of the others"
            warnings.warn(Caveat(Topic.DRAWS_FAILED, text), stacklevel=2)
        for text, code in self._earlier_warnings().items():
            note({text: code})
            warnings.warn(Caveat(Topic(code) if code in list(Topic) else Topic.OTHER, text), stacklevel=2)
        result = self._of_whole_run(result)
        if self._folder and ledger.concluded:  # else it was stopped while it compiled
            self._unsaved = self._write(ledger, result)
        return result

    def require_saved(self, result: Result) -> None:
        """All ranks call it, after `finish`."""
        if self._folder and (cause := self._world.broadcast(lambda: self._unsaved)):
            raise NotSaved(f"{self._folder.name}: the result could not be saved ({cause}). {REMEDY}", result)

    def _earlier_warnings(self) -> Record:
        """Those from before the run was resumed, but for topics on which there is a newer word."""
        stored, recent = self._stored.get("result", {}), so_far()
        outdated = {*recent.values(), *_OF_THE_BEST_VALUE} - {Topic.OTHER}
        pairs = zip(stored.get("warnings", ()), stored.get("warning_codes", ()), strict=True)
        return {text: code for text, code in pairs if code not in outdated and text not in recent}

    def _of_whole_run(self, result: Result) -> Result:
        """A run that had ended, and has not searched since, has taken no more time."""
        result = replace(result, **as_fields(self._earlier_warnings() | so_far()))
        stored = self._stored.get("result", {})
        if stored.get("stop_reason", "running") == "running" or result.evaluations > stored["evaluations"]:
            return result
        moments = tuple((row[0], min(row[1], self.seconds), *row[2:]) for row in result._moments)
        return replace(result, seconds=self.seconds, compile_seconds=self.compile_seconds, _moments=moments)

    def _checkpoint(self, ledger: RunRecord, result: Result) -> None:
        """A full disk does not end the run, as it may have room again at the end."""
        assert self._folder
        if (cause := self._write(ledger, self._of_whole_run(result))) and not self._has_warned:
            text = f"{self._folder.name}: a checkpoint could not be saved ({cause})"
            warnings.warn(Caveat(Topic.CHECKPOINT_NOT_SAVED, text), stacklevel=2)
            self._has_warned = True

    def _write(self, ledger: RunRecord, result: Result) -> str:
        """Returns why it has failed, or an empty text."""
        assert self._folder
        shown, own = results.as_stored(result), states.as_stored(ledger)
        budget = {name: results.finite_or_none(limit) for name, limit in by_key(self.budget).items()}
        machine = {"ranks": self._world.size, "device": result.device, "machine": platform.machine()}
        manifest = shown.manifest | self._manifest | {"budget": budget, "versions": versions()} | machine
        try:
            self._folder.write_checkpoint(Archive(manifest | own.manifest, {**shown.arrays, **own.arrays}))
            self._folder.write_plan(manifest)
            results.write_tables(self._folder, result)
        except OSError as error:
            return error.strerror or str(error)
        return ""


@functools.cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for library in _LIBRARIES:
        with contextlib.suppress(PackageNotFoundError):
            found[library] = version(library)
    return found


def _plain(value: Any) -> Any:
    if hasattr(value, "shape") or isinstance(value, range):
        return np.asarray(value).tolist()
    return re.sub(r" at 0x\w+", "", repr(value))  # a function's address differs in each process
