"""The checkpoint of `anneal`. Every later release must read it: see docs/reference/stored-runs.md."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfit.core.errors import Failure, InputError
from jaxfit.core.stored_keys import by_key, restored_tree, stored_keys, tree_by_key
from jaxfit.runtime.chains.loop import AcceptanceRule, Chains, Walker
from jaxfit.runtime.chains.state_codec import StateCodec
from jaxfit.runtime.driver.driver import RunDriver
from jaxfit.runtime.store.archive import Archive, Format, damaged, read_archive, write_archive
from jaxfit.runtime.store.counts import counts_by_code, counts_by_name

FORMAT = Format("checkpoint of jaxfit.anneal", 1)


class ChainCheckpoint(NamedTuple):
    """The file in which a run of `anneal` is kept.

    A run continues it only with the same algorithm, settings, seed and kind of walker.
    """

    path: Path
    algorithm: str
    method: AcceptanceRule  # the dataclass of the algorithm's settings
    seed: int
    walker: Walker
    codec: StateCodec
    driver: RunDriver

    def open(self, blank: Chains) -> Chains:
        """Return the stored chains, or else `blank`. The file of another run raises, and stays as it is."""
        chains = self._read(blank) if os.path.exists(self.path) else blank
        if chains is blank:  # so that a wrong path shows before any work is done
            try:
                self._write(blank)
            except OSError as error:
                raise InputError(f"the checkpoint {self.path} cannot be written: {error.strerror}") from None
        return chains

    def save(self, chains: Chains) -> bool:
        """Write the chains, and return whether that has worked. If not, the file keeps an earlier step."""
        is_written = False
        with self.driver.saving(self.path, f"the checkpoint {self.path}"):
            self._write(chains)
            is_written = True
        return is_written

    def _write(self, chains: Chains) -> None:
        arrays = tree_by_key(_numbers(chains), ".")
        states = self.walker.unpacked(chains.states)
        counts = counts_by_name(np.asarray(chains.evaluation_counts))
        replicas = [self.codec.outline(state, f"replica{row}", arrays) for row, state in enumerate(states)]
        manifest = {
            "algorithm": self.algorithm,
            "settings": _settings(self.method),
            "seed": self.seed,
            "moves": self.walker.kind,
            "seconds": self.driver.seconds,
            "evaluations": sum(counts.values()),
            "failures": {name: count for name, count in counts.items() if name != "none"},
            "generator": chains.generator,
            "best": self.codec.outline(self.walker.for_user(chains.best), "best", arrays),
            "replicas": replicas,
        }
        write_archive(Path(os.path.realpath(self.path)), FORMAT, Archive(manifest, arrays))

    def _read(self, blank: Chains) -> Chains:
        archive = read_archive(self.path, FORMAT)
        try:
            self._check_identity(archive.manifest)
            chains = self._chains(archive, blank)
            if chains.best_value == np.inf:  # nothing is lost, and the energy may have been mended
                return blank
            seconds = float(archive.manifest["seconds"])
            self._check_energy(chains)
        except InputError as error:
            raise InputError(f"the checkpoint {self.path} cannot be continued: {error}") from error.__cause__
        except (AttributeError, KeyError, TypeError, ValueError):
            raise damaged(self.path, FORMAT) from None
        self.driver.resume(seconds)
        return chains

    def _check_identity(self, manifest: Mapping[str, Any]) -> None:
        method_class = type(self.method)
        # A setting that is newer than the file had its default in effect.
        defaults = {key: getattr(method_class, name) for name, key in stored_keys(method_class).items()}
        saved = defaults | manifest["settings"] | manifest
        identity = {"algorithm": self.algorithm, "seed": self.seed, "moves": self.walker.kind}
        for name, setting in (identity | _settings(self.method)).items():
            old, new = json.loads(json.dumps([saved[name], setting]))  # in a file, a tuple becomes a list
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
        states = self.walker.packed([self.codec.state(outline, arrays) for outline in manifest["replicas"]])
        best = self.codec.state(manifest["best"], arrays)
        return Chains(
            states, best=best, evaluation_counts=evaluation_counts, generator=manifest["generator"], **numbers
        )

    def _check_energy(self, chains: Chains) -> None:
        """Old and new values must not mix after the user's model or data have changed."""
        energy = self.walker.energy(chains.best, lambda: False)
        now, saved = energy.value if energy else math.inf, float(chains.best_value)
        rounding = 1e-12 * abs(chains.values[np.isfinite(chains.values)]).max(initial=0)  # for a best near 0
        if not math.isclose(now, saved, rel_tol=1e-6, abs_tol=rounding):
            outcome = f"is now {now:.10g}" if now < math.inf else "now fails"
            raise InputError(
                f"the energy of its best state was {saved:.10g}, and {outcome}. If the energy or its data "
                "have changed, name another file"
            )


def _numbers(chains: Chains) -> dict[str, Any]:
    """Return the fields that are stored as plain arrays."""
    return {"values": chains.values, "best_value": chains.best_value, "control": chains.control}


def _settings(method: AcceptanceRule) -> dict[str, Any]:
    """Return the settings by their stored keys, but for `move_size`, as the move is the user's own."""
    return {key: value for key, value in by_key(method).items() if key != "move_size"}
