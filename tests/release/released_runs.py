"""Calls that make and continue the runs in `stored`, and readers of them. No problem may change."""

import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxfit

STORED = Path(__file__).with_name("stored")  # by the release of commit 4223e24
STORED_83E146B = STORED / "83e146b"
BOUNDS = [(-5, 5)] * 2


def wells(x):
    """It fails along one edge, so that there are failures to count."""
    return jnp.where(x[0] > 4, jnp.nan, jnp.sum((x - 1) ** 2 + 3 * jnp.sin(3 * x) ** 2))


def noisy_wells(x, key):
    return wells(x) + 0.1 * jax.random.normal(key)


# Each is stored under its name, as a kill would have left it.
UNDER_WAY = {
    "auto": {"cost": wells},
    "de": {"cost": wells, "algorithm": "de"},
    "cmaes": {"cost": wells, "algorithm": "cmaes"},
    "es": {"cost": wells, "algorithm": "es", "settings": {"population": 20}},
    "islands": {"cost": wells, "algorithm": "de", "islands": 2, "settings": {"islands.interval": 3}},
    "multistart": {"cost": wells, "algorithm": "de", "starts": 3, "settings": {"tolerance": 0.1}},
    "noisy": {"cost": noisy_wells, "algorithm": "cmaes"},
}
# Each has used up a budget of 600 evaluations.
SPENT = {
    "refined": {"cost": wells, "algorithm": "de", "refine": True},
    "estimated": {"cost": noisy_wells, "algorithm": "de"},
}


def minimize(name, folder, **options):
    return jaxfit.minimize(bounds=BOUNDS, out=folder, **(UNDER_WAY | SPENT)[name], **options)


def energy(state):
    with np.errstate(invalid="ignore"):
        return float(np.sqrt(state["x"] + 2).sum())


def move(state, rng):
    return {"x": state["x"] + rng.normal(size=2), "moves": state["moves"] + 1}


def anneal(algorithm, file, max_evals, energy=energy, **settings):
    state, settings = {"x": np.ones(2), "moves": 0}, {"window": 7} | settings
    return jaxfit.anneal(
        energy, state, move, algorithm, settings=settings, checkpoint=file, max_evals=max_evals
    )


def copy_of_decay_run(folder, release=STORED):
    """The run that the command line made, with its analyses, and beside it the files of its problem."""
    for name in ("decay.py", "decay.csv"):
        shutil.copy(STORED / name, folder)
    return shutil.copytree(release / "decay_run", folder / "decay_run")


def contents(file):
    """The manifest and the arrays, read without jaxfit."""
    with np.load(file) as members:
        arrays = dict(members)
    return json.loads(arrays.pop("manifest.json")), arrays


def keys_of(file):
    """The names of the arrays, and the paths in the manifest. Libraries and causes of failure may differ."""

    def paths(prefix, mapping):
        for key, value in mapping.items():
            yield prefix + key
            if isinstance(value, dict) and key not in ("versions", "failures"):
                yield from paths(f"{prefix}{key}:", value)

    manifest, arrays = contents(file)
    return {*arrays, *paths(":", manifest)}


def assert_holds(archive, manifest, arrays):
    """All that the archive has is as in the file, but for fields that were added since."""
    np.testing.assert_equal({key: archive.manifest[key] for key in manifest}, manifest)
    np.testing.assert_equal({key: archive.arrays[key] for key in arrays}, arrays)
