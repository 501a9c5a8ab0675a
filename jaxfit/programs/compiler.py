"""Turns a JAX function into a compiled program, with as little work as the cache allows."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax

from jaxfit.core.compilation import Use, compiler_options, float64
from jaxfit.core.recording import recording
from jaxfit.programs import store
from jaxfit.programs.jax_cache import in_our_folder


class PendingProgram(NamedTuple):
    """A program that may still be compiling."""

    out_shapes: Any  # the shapes and types of its results
    wait: Callable[[], Callable[..., Any]]  # returns the program


class Compiler:
    """Compiles in the background, so that the calling thread can trace the next program meanwhile."""

    def __init__(self, pool: ThreadPoolExecutor, uses_store: bool) -> None:
        self._pool, self._uses_store = pool, uses_store

    def start(
        self,
        function: Callable[..., Any],
        *args: Any,
        use: Use = Use.MOST,
        description: Any = None,
        donates_first: bool = False,
    ) -> PendingProgram:
        """Begin to compile `function` for arguments like `args`.

        Args:
            use: How much the program will run.
            description: All that the function depends on, apart from its arguments and jaxfit's source. If
                `digest_of` can digest it, a later run finds the program without tracing the function.
            donates_first: Whether the results may reuse the memory of the first argument.
        """
        shortcut = None
        if self._uses_store and description is not None:
            shortcut = store.shortcut_name((description, use, donates_first), args)
        if shortcut and (stored := store.follow_shortcut(shortcut)):
            return PendingProgram(stored.out_shapes, lambda: stored.program)

        # With all arguments kept, the program's text also says how it is called.
        jitted = jax.jit(function, donate_argnums=0 if donates_first else (), keep_unused=True)
        with recording() as warnings:
            traced = jitted.trace(*args)
            lowered = traced.lower()
        options = compiler_options(use)
        if not self._uses_store:
            return PendingProgram(traced.out_info, self._pool.submit(_compile, lowered, options).result)
        name = store.program_name(lowered, options)
        if shortcut and not warnings:  # a later run must trace, if that is what gives a warning
            store.write_shortcut(shortcut, name, lowered.in_tree, traced.out_info)
        future: Future = self._pool.submit(_load_or_compile, name, lowered, options, store.device())
        return PendingProgram(traced.out_info, future.result)


def _compile(lowered: Any, options: dict[str, Any]) -> Callable[..., Any]:
    with float64():  # the setting belongs to each thread
        return lowered.compile(options)


def _load_or_compile(name: str, lowered: Any, options: dict[str, Any], device: Any) -> Callable[..., Any]:
    with float64():
        program = store.read_program(name, lowered.in_tree, lowered.out_tree, device)
    if program is None:
        program = _compile(lowered, options)
        store.write_program(name, program)
    return program


@contextlib.contextmanager
def compiling() -> Iterator[Compiler]:
    """Yield a `Compiler`. Wait for its programs within the block."""
    was_collecting = gc.isenabled()
    gc.disable()  # tracing makes many objects that last, and searching them for garbage slows it
    pool, uses_store = ThreadPoolExecutor(4), store.is_usable()
    try:
        with contextlib.nullcontext() if uses_store else in_our_folder():
            yield Compiler(pool, uses_store)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        if was_collecting:
            gc.enable()


def compiled(
    function: Callable[..., Any], *args: Any, use: Use = Use.MOST, description: Any = None
) -> Callable[..., Any]:
    """Do `Compiler.start`, and wait for the program."""
    with compiling() as compiler:
        return compiler.start(function, *args, use=use, description=description).wait()
