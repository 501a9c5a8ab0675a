"""The checkpoint of `anneal`. docs/annealing.md describes its format, which every later release must read."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfit.core.errors import Failure, InputError
from jaxfit.core.stored_keys import by_key, restored_tree, stored_keys, tree_by_key
from jaxfit.runtime.chains.loop import Chains, Walker
from jaxfit.runtime.chains.state_codec import StateCodec
from jaxfit.runtime.driver.driver import RunDriver
from jaxfit.runtime.store.archive import Archive, Format, damaged, read_archive, write_archive
from jaxfit.runtime.store.counts import counts_by_code, counts_by_name

FORMAT = Format("checkpoint of jaxfit.anneal", 1)


class Identity(NamedTuple):
    """What a run must share with the one that it continues."""

    algorithm: str
    method: Any  # the dataclass of its settings
    seed: int
    moves: str


class ChainCheckpoint:
    """The file in which a run of `anneal` is kept."""

    def __init__(
        self, path: Path, identity: Identity, walker: Walker, codec: StateCodec, driver: RunDriver
    ) -> None:
        self._path, self._identity, self._walker, self._codec = path, identity, walker, codec
        self._driver = driver

    def open(self, blank: Chains) -> Chains:
        """The chains to go on with. A file that is not of this very run raises, and stays as it is."""
        chains = self._read(blank) if os.path.exists(self._path) else blank
        if chains is blank:  # so that a wrong path shows before any work is done
            try:
                self._write(blank)
            except OSError as error:
                raise InputError(f"the checkpoint {self._path} cannot be written: {error.strerror}") from None
        return chains

    def save(self, chains: Chains) -> bool:
        """Returns whether it has worked. If not, the file keeps an earlier step."""
        is_written = False
        with self._driver.saving(self._path, f"the checkpoint {self._path}"):
            self._write(chains)
            is_written = True
        return is_written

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
            "seconds": self._driver.seconds,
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
        self._driver.resume(seconds)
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
