"""A problem whose value comes from a Python function or an external command."""

import contextlib
import copy
import dataclasses
import math
import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from jaxfit.core.errors import Failure, InputError, as_positive, unknown
from jaxfit.core.machine import available_cores
from jaxfit.core.parameters import Parameter, ParameterSpec, declare, revise
from jaxfit.core.recording import Record, as_fields, keeps_warnings, recording
from jaxfit.fitting.host import file_hashes
from jaxfit.fitting.host.inputs import (
    as_path,
    as_workers,
    command_of,
    inputs_of,
    require_function,
    require_used,
)
from jaxfit.objective.data.points import as_matrix, read_points
from jaxfit.objective.evaluation.evaluate import Evaluation
from jaxfit.objective.function import requires
from jaxfit.objective.protocol import ObjectiveTraits
from jaxfit.runtime.evaluators.host_evaluator import JobResult
from jaxfit.runtime.host.calls import SEED, Call
from jaxfit.runtime.host.run_folder import KEEP
from jaxfit.runtime.host.workers import Workers
from jaxfit.tables.decode import locate


class Host:
    """An objective that JAX cannot trace. It runs in worker processes, each evaluation in a fresh folder.

    Args:
        objective: A function of a dictionary of values, or a command as a list of words with `{name}` where
            a value goes. A second argument `seed`, or `{seed}`, makes it noisy.
        parameters: As in `Problem`.
        workers: Evaluations at a time. By default, one for each core.
        timeout: In seconds. An evaluation that takes longer is ended, and has failed.
        files: Files and folders to copy into each folder: a list, or a mapping from the names there.
        templates: Likewise, with `{name}` filled in. A text of several lines may stand for a path.
        parameter_file: The name of a file that gets all values: as JSON, or else a line for each.
        read: Takes the folder after a command has run, and returns the value. By default, the value is
            the last line of standard output.
        subject_to: A function of the dictionary. The search keeps all its numbers at or below 0.
        noisy: Whether the value differs from call to call, though it takes no seed.
        folder: Where the run's folder is made. By default, among the temporary files.
        keep: Which evaluations' folders stay: `"failed"`, `"all"` or `"none"`.
        note: A remark that the command line shows.
    """

    _takes_vector = False
    _warnings: Record

    @keeps_warnings
    def __init__(
        self,
        objective: Callable[..., Any] | Sequence[Any],
        parameters: Mapping[str, ParameterSpec],
        *,
        workers: int | None = None,
        timeout: float | None = None,
        files: Any = None,
        templates: Any = None,
        parameter_file: str | None = None,
        read: Callable[[Path], Any] | None = None,
        subject_to: Callable[..., Any] | None = None,
        noisy: bool = False,
        folder: str | os.PathLike[str] | None = None,
        keep: str = "failed",
        note: str | None = None,
    ) -> None:
        self._arguments = {name: value for name, value in locals().items() if name != "self"}
        # A copy finds the same files, wherever it is made.
        self._found: dict[str, str] = dict(getattr(self, "_found", {}))
        self.parameters: Mapping[str, Parameter] = MappingProxyType(declare(parameters))
        self.note = note
        self._workers = None if workers is None else as_workers(workers)
        self._timeout = None if timeout is None else as_positive(timeout, "timeout")
        self._folder = None if folder is None else self._find(as_path(folder, "folder"))
        self._check(objective, read, subject_to, noisy, keep)
        is_integer = {name: parameter.integer for name, parameter in self.parameters.items()}
        examples = {SEED: 1} | {name: 1 if whole else 1.0 for name, whole in is_integer.items()}
        inputs = inputs_of(files, templates, parameter_file, examples, self._find)
        texts, takes_seed = list(inputs.templates.values()), callable(objective) and requires(objective, SEED)
        if not callable(objective):
            objective = command_of(objective, read, inputs, examples, self._find)
            texts += objective.words
        used = {name for text in texts for name in text.names}
        if not callable(self._arguments["objective"]) and parameter_file is None:
            require_used([name for name, own in self.parameters.items() if not own.fixed], used)
        noisy = noisy or takes_seed or SEED in used - set(self.parameters)
        self._call = Call(objective, subject_to, is_integer, inputs, noisy, takes_seed, self._takes_vector)
        self._traits = ObjectiveTraits(False, False, has_constraints=subject_to is not None, is_noisy=noisy)

    def _check(self, objective: Any, read: Any, subject_to: Any, noisy: Any, keep: Any) -> None:
        if not self.parameters:
            raise InputError("a Host needs parameters, as in {'k': (0.1, 10)}")
        if not isinstance(noisy, bool):
            raise InputError(f"noisy must be True or False, not {noisy!r}")
        if keep not in KEEP:
            raise unknown("choice", keep, KEEP, "keep")
        point = "one vector" if self._takes_vector else "a dictionary of values"
        if callable(objective) or self._takes_vector:
            if read is not None:
                raise InputError("read goes with a command; a function returns its value")
            seed = {SEED: 1} if requires(objective, SEED) else {}
            require_function(objective, "the objective", f"{point}, and perhaps of a `seed`", **seed)
        for what, function, of in (("read", read, "a folder"), ("subject_to", subject_to, point)):
            if function is not None:
                require_function(function, what, of)

    def _find(self, path: str) -> str:
        return self._found.setdefault(path, os.path.abspath(locate(os.path.expanduser(path))))

    @classmethod
    def _of_vector(
        cls, cost: Callable[..., Any], parameters: Mapping[str, Parameter], subject_to: Any, workers: Any
    ) -> "Host":
        host = cls.__new__(cls)
        host._takes_vector = True
        cls.__init__(host, cost, parameters, subject_to=subject_to, workers=workers)
        return host

    def replace(
        self,
        *,
        fix: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        **changes: Any,
    ) -> "Host":
        """A copy in which some parameters are fixed or re-bounded, or any argument is replaced."""
        for name in changes:
            if name not in self._arguments:
                raise unknown("argument", name, self._arguments, "Host.replace")
        arguments = self._arguments | changes
        arguments["parameters"] = revise(declare(arguments["parameters"]), fix, bounds)
        changed = copy.copy(self)
        Host.__init__(changed, **arguments)
        return changed

    def evaluate(self, points: Any = None) -> Evaluation:
        """The value at one point (a mapping or a result) or at many (a table), even outside the bounds.

        A parameter that is not given takes its nominal value. A noisy objective gets the seed 1.
        """
        given = read_points(points, self.parameters)
        with recording() as record:
            found = self._evaluate(given)
        found = found._first() if given.single else found
        return dataclasses.replace(found, **as_fields(self._warnings | record))

    def _all_warnings(self) -> Record:
        return self._warnings

    def _read_files(self) -> None:
        """Open its program and all its inputs, so that the command line counts them among a run's files."""
        call = self._call
        file_hashes.digests(call)
        for path in filter(None, [*call.inputs.copies.values(), file_hashes.local_program(call)]):
            with contextlib.suppress(OSError):  # a folder
                Path(path).open("rb").close()

    def _evaluate(self, points: Any) -> Evaluation:
        given = read_points(points, self.parameters)
        rows = as_matrix(given, self.parameters).tolist()
        ended: list[JobResult] = []
        with self._running(max(len(rows), 1)) as pool:
            for row, theta in enumerate(rows):
                pool.submit(row, theta, 0)
            while len(ended) < len(rows):
                ended += map(JobResult.classified, pool.collect(math.inf))
        ended.sort(key=lambda one: one.ticket)
        values = np.array([math.nan if one.failure else one.value for one in ended])
        causes = [one.cause or Failure(one.failure).cause or None for one in ended]
        return Evaluation(given.names, values, None, causes)

    def _running(self, most: int | None = None) -> Workers:
        for original in self._call.inputs.copies.values():
            if Path(self._folder or tempfile.gettempdir()).resolve().is_relative_to(Path(original).resolve()):
                raise InputError(f"files: {original} holds the evaluations' folders; give another folder=")
        size = self._workers or available_cores()
        return Workers(
            self._call,
            min(size, most or size),
            self._timeout,
            folder=self._folder,
            keep=self._arguments["keep"],
            describe=self._call.described,
            runs_command=not callable(self._arguments["objective"]),
        )
