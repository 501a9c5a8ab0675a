"""Notices if this process was forked after JAX had started. A fork loses JAX's threads, and hangs."""

import os
import sys

from jaxfit.core.errors import InputError

_has_lost_threads = False


def watch() -> None:
    """Have each later fork check whether JAX has started."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)


def _note_fork() -> None:
    global _has_lost_threads
    # JAX's own function for this question takes a lock, which one of the lost threads may be holding.
    _has_lost_threads = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def require_unforked() -> None:
    """Raise `InputError` if JAX would hang in this process."""
    if _has_lost_threads:
        raise InputError(
            "this process was forked after JAX had started, and JAX would hang in it. Start processes with "
            "spawn, as in multiprocessing.get_context('spawn'), and make the problem in each. Or give "
            "evaluate a table of points, which it computes on all cores"
        )
