"""The checkpoint of `anneal`. docs/annealing.md describes its format, which every later release must read."""

import math
import os
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfit.core.errors import Failure, InputError
from jaxfit.core.stored_keys import by_key, restored_tree, stored_keys, tree_by_key
from jaxfit.core.topics import Caveat, Topic
from jaxfit.runtime.chains.loop import Chains, Walker
from jaxfit.runtime.chains.state_codec import StateCodec
from jaxfit.runtime.store.archive import Archive, Format, damaged, read_archive, write_archive
from jaxfit.runtime.store.counts import counts_by_code, counts_by_name

FORMAT = Format("checkpoint of jaxfit.anneal", 1)

_SAVE_EVERY = 5  # seconds
_SHARE_FOR_SAVING = 0.02  # of the time, at most


class Identity(NamedTuple):
    """What a run must share with the one that it continues."""

    algorithm: str
    method: Any  # the dataclass of its settings
    seed: int
    moves: str


class Checkpoint:
    def __init__(
        self, path: Path, identity: Identity, walker: Walker, codec: StateCodec, began: float
    ) -> None:
        self._path, self._identity, self._walker, self._codec = path, identity, walker, codec
        self.began = began  # earlier by the time of the runs that it continues
        self._due, self._unsaved = math.inf, list[Chains]()
        self.failure = ""  # why the last write has failed, if it has

    def opened(self, blank: Chains) -> Chains:
        """The chains to go on with. A file that is not of this very run raises, and stays as it is."""
        chains = self._read(blank) if os.path.exists(self._path) else blank
        if chains is blank:
            try:
                self._write(blank)
            except OSError as error:
                raise InputError(f"the checkpoint {self._path} cannot be written: {error.strerror}") from None
        self._due = time.perf_counter() + _SAVE_EVERY
        return chains

    def offer(self, chains: Chains) -> None:
        self._unsaved = [chains]
        if time.perf_counter() >= self._due:
            self.flush()

    def flush(self) -> None:
        """A full disk does not end the run."""
        before = time.perf_counter()
        try:
            if self._unsaved:
                self._write(self._unsaved.pop())
                self.failure = ""
        except OSError as error:
            self.failure = (
                f"the checkpoint {self._path} cannot be written ({error.strerror}); it keeps an earlier step"
            )
            warnings.warn(Caveat(Topic.CHECKPOINT_NOT_SAVED, self.failure), stacklevel=2)
        now = time.perf_counter()
        self._due = now + max(_SAVE_EVERY, (now - before) / _SHARE_FOR_SAVING)

    def _write(self, chains: Chains) -> None:
        arrays = tree_by_key(_numbers(chains), ".")
        states, counts = (
            self._walker.unpacked(chains.states),
            counts_by_name(np.asarray(chains.evaluation_counts)),
        )
        algorithm, method, seed, moves = self._identity
        manifest = {
            "algorithm": algorithm,
            "settings": _settings(method),
            "seed": seed,
            "moves": moves,
            "seconds": time.perf_counter() - self.began,
            "evaluations": sum(counts.values()),
            "failures": {name: count for name, count in counts.items() if name != "none"},
            "generator": chains.generator,
            "best": self._codec.outline(self._walker.shown(chains.best), "best", arrays),
            "replicas": [self._codec.outline(one, f"replica{row}", arrays) for row, one in enumerate(states)],
        }
        write_archive(Path(os.path.realpath(self._path)), FORMAT, Archive(manifest, arrays))

    def _read(self, blank: Chains) -> Chains:
        archive = read_archive(self._path, FORMAT)
        try:
            self._check_identity(archive.manifest)
            chains = self._chains(archive, blank)
            if chains.best_value == np.inf:  # nothing is lost, and the energy may have been mended
                return blank
            seconds = float(archive.manifest["seconds"])
            self._check_energy(chains)
        except InputError as error:
            raise InputError(f"the checkpoint {self._path} cannot be continued: {error}") from error.__cause__
        except (AttributeError, KeyError, TypeError, ValueError):
            raise damaged(self._path, FORMAT) from None
        self.began -= seconds
        return chains

    def _check_identity(self, manifest: Mapping[str, Any]) -> None:
        algorithm, method, seed, moves = self._identity
        # A setting that is newer than the file had its default in effect.
        defaults = {key: getattr(type(method), name) for name, key in stored_keys(type(method)).items()}
        saved = defaults | manifest["settings"] | manifest
        given = {"algorithm": algorithm, "seed": seed, "moves": moves} | _settings(method)
        for name in given:
            old, new = (list(one) if isinstance(one, tuple) else one for one in (saved[name], given[name]))
            if old != new:
                raise InputError(f"it has {name}={old!r}, not {new!r}. Give the same, or name another file")

    def _chains(self, archive: Archive, blank: Chains) -> Chains:
        manifest, arrays = archive
        control = restored_tree({"control": blank.control}, arrays, ".")
        stored = control | {"values": arrays["values"], "best_value": arrays["best_value"]}
        numbers = jax.tree.map(
            lambda array, like: array.astype(like.dtype).reshape(like.shape), stored, _numbers(blank)
        )
        evaluation_counts = counts_by_code(manifest["failures"])
        evaluation_counts[Failure.NONE] = manifest["evaluations"] - evaluation_counts.sum()
        states = self._walker.packed([self._codec.state(one, arrays) for one in manifest["replicas"]])
        best = self._codec.state(manifest["best"], arrays)
        values, best_value = numbers["values"], numbers["best_value"]
        return Chains(
            states, values, best, best_value, numbers["control"], evaluation_counts, manifest["generator"]
        )

    def _check_energy(self, chains: Chains) -> None:
        """Old and new values must not mix after the user's model or data have changed."""
        energy = self._walker.energy(chains.best, lambda: False)
        now, saved = energy.value if energy else math.inf, float(chains.best_value)
        rounding = 1e-12 * abs(chains.values[np.isfinite(chains.values)]).max(initial=0)  # for a best near 0
        if not math.isclose(now, saved, rel_tol=1e-6, abs_tol=rounding):
            found = f"is now {now:.10g}" if now < math.inf else "now fails"
            raise InputError(
                f"the energy of its best state was {saved:.10g}, and {found}. If the energy or its data "
                "have changed, name another file"
            )


def _numbers(chains: Chains) -> dict[str, Any]:
    return {"values": chains.values, "best_value": chains.best_value, "control": chains.control}


def _settings(method: Any) -> dict[str, Any]:
    """But for `move_size`, as the move is the user's own."""
    return {key: value for key, value in by_key(method).items() if key != "move_size"}
