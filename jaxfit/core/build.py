"""What tells this jaxfit from every other, so that nothing stale is read from the cache."""

import functools
import hashlib
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path


@functools.cache
def build_identity() -> tuple[str, ...]:
    """Return a digest of jaxfit's source, and the versions of the libraries beside JAX that tracing runs."""
    files = sorted({file for folder in _source_folders() for file in Path(folder).rglob("*.py")})
    source = hashlib.sha256(b"".join(file.read_bytes() for file in files))
    # From the metadata, as importing these would slow every fit that does not use them.
    return source.hexdigest(), *map(version, ("numpy", "optax", "diffrax"))


def _source_folders() -> list[str]:
    """In a clone, the built-in models lie beside the package."""
    specs = filter(None, map(find_spec, ["jaxfit", "jaxfit.models"]))
    return [folder for spec in specs for folder in spec.submodule_search_locations or ()]
