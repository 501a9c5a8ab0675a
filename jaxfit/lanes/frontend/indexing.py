"""The rules for JAX's indexing primitives. See `primitives` for what a rule is.

A constant index costs nothing at run time. An index that varies may differ from lane to lane, so it becomes
a chain of `select` over all positions that it could have.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from jaxfit.lanes.frontend.functions import clamp
from jaxfit.lanes.ir.graph import BOOL, Graph, Node, elementwise, node_array

Combine = Callable[[Node, Node], Node]  # gives an element's new value, from its old one and the update
_INT32 = np.dtype(np.int32)


def replace(old: Node, new: Node) -> Node:
    return new


def _widened(index: Node) -> Node:
    """Give an index a type that can hold the length of any array."""
    return index.convert(_INT32) if index.dtype.itemsize < 4 else index


def _read_window(operand: np.ndarray, starts: Sequence[Node], sizes: Sequence[int]) -> np.ndarray:
    """Return a slice. As in XLA, a start is moved as far as it takes for the slice to fit."""
    # The constant starts come first, so that fewer elements are left to select from.
    for axis in sorted(range(operand.ndim), key=lambda axis: not starts[axis].is_constant):
        max_start = operand.shape[axis] - sizes[axis]
        if starts[axis].is_constant or max_start == 0:
            first = min(max(int(starts[axis].detail), 0), max_start) if max_start else 0
            operand = operand[(slice(None),) * axis + (slice(first, first + sizes[axis]),)]
        else:
            start = clamp(_widened(starts[axis]), 0, max_start)
            options = np.lib.stride_tricks.sliding_window_view(operand, max_start + 1, axis)
            chosen = [start.graph.choose(start, list(row)) for row in options.reshape(-1, max_start + 1)]
            operand = node_array(chosen, options.shape[:-1])
    return operand


def dynamic_slice(graph: Graph, equation: Any, x: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    return _read_window(x, [start.item() for start in starts], equation.params["slice_sizes"])


def dynamic_update_slice(graph: Graph, equation: Any, *args: np.ndarray) -> np.ndarray:
    operand, update, *starts = args
    result = operand.copy()
    _write_window(graph, result, [start.item() for start in starts], update, replace, clip=True)
    return result


def _write_window(
    graph: Graph, operand: np.ndarray, starts: list[Node], update: np.ndarray, combine: Combine, clip: bool
) -> None:
    """Update a slice of `operand` in place. One that does not fit is moved if `clip`, and else dropped."""
    max_starts, starts = np.subtract(operand.shape, update.shape), list(map(_widened, starts))
    if clip:
        starts = [clamp(start, 0, max_start) for start, max_start in zip(starts, max_starts, strict=True)]
    for corner in itertools.product(*map(_possible_values, starts, max_starts)):
        is_here = graph.constant(True, BOOL)
        for start, first in zip(starts, corner, strict=True):
            is_here &= start.apply("eq", first)
        slices = (slice(first, first + size) for first, size in zip(corner, update.shape, strict=True))
        window: Any = (*slices, ...)  # with the ellipsis, even a window without axes is an array
        updated = elementwise(combine, operand[window], update)
        operand[window] = elementwise(is_here.select, updated, operand[window])


def _possible_values(start: Node, max_start: int) -> Sequence[int]:
    if not start.is_constant:
        return range(max_start + 1)
    return [int(start.detail)] if 0 <= start.detail <= max_start else []


def _windows(
    graph: Graph, rank: int, indices: np.ndarray, indexed_axes: Sequence[int], batching: list[tuple[int, int]]
) -> Iterator[tuple[tuple, list[Node]]]:
    """Yield each position in `indices`, and where its window starts along each axis of the operand.

    `batching` pairs each batch axis of the operand with that of `indices`.
    """
    for position in np.ndindex(indices.shape[:-1]):
        starts = [graph.constant(0, _INT32)] * rank
        for axis, index in zip(indexed_axes, indices[position], strict=True):
            starts[axis] = _widened(index)
        for axis, index_axis in batching:
            starts[axis] = graph.constant(position[index_axis], _INT32)
        yield position, starts


def _fixed_elements(operand: np.ndarray, indices: np.ndarray, indexed_axes: Sequence[int]) -> Any:
    """Return NumPy's index for the elements, if constants give their place on each axis. Else return None."""
    if not indices.size or tuple(indexed_axes) != tuple(range(operand.ndim)):
        return None
    if not all(index.is_constant for index in indices.flat):
        return None
    places = np.array([index.detail for index in indices.flat], np.int64).reshape(-1, operand.ndim)
    return tuple(places.T) if ((places >= 0) & (places < operand.shape)).all() else None


def gather(graph: Graph, equation: Any, operand: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Carry out `jax.lax.gather`, one window at a time."""
    params, result = equation.params, np.empty(equation.outvars[0].aval.shape, object)
    axes, sizes = params["dimension_numbers"], params["slice_sizes"]
    if math.prod(sizes) == 1 and (elements := _fixed_elements(operand, indices, axes.start_index_map)):
        return operand[elements].reshape(result.shape)
    by_window = np.moveaxis(result, axes.offset_dims, range(indices.ndim - 1, result.ndim))  # a view
    batching = list(zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True))
    for position, starts in _windows(graph, operand.ndim, indices, axes.start_index_map, batching):
        window = _read_window(operand, starts, sizes)
        if params["mode"] == GatherScatterMode.FILL_OR_DROP:
            fits = graph.constant(True, BOOL)
            for start, length, size in zip(starts, operand.shape, sizes, strict=True):
                fits &= (start >= 0) & (start <= length - size)
            window = elementwise(fits.select, window, np.array(params["fill_value"], object))
        by_window[(*position, ...)] = window.reshape(by_window.shape[len(position) :])
    return result


def scatter(combine: Combine, graph: Graph, equation: Any, *args: np.ndarray) -> np.ndarray:
    """Carry out `jax.lax.scatter` or one of its variants, one window at a time."""
    operand, indices, updates = args
    axes, clip = equation.params["dimension_numbers"], equation.params["mode"] == GatherScatterMode.CLIP
    result, rank = operand.copy(), operand.ndim
    has_single_elements = not axes.update_window_dims
    if has_single_elements and (
        elements := _fixed_elements(operand, indices, axes.scatter_dims_to_operand_dims)
    ):
        for place, update in zip(zip(*elements, strict=True), updates.flat, strict=True):
            result[place] = combine(result[place], update)
        return result
    by_window = np.moveaxis(updates, axes.update_window_dims, range(indices.ndim - 1, updates.ndim))
    squeezed_axes = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    batching = list(zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True))
    for position, starts in _windows(graph, rank, indices, axes.scatter_dims_to_operand_dims, batching):
        update = np.expand_dims(by_window[(*position, ...)], squeezed_axes)
        _write_window(graph, result, starts, update, combine, clip)
    return result


def pad(operand: np.ndarray, filler: np.ndarray, config: Sequence[tuple[int, int, int]]) -> np.ndarray:
    """Carry out `jax.lax.pad`. Negative padding at an end cuts elements off."""
    for axis, (low, high, interior) in enumerate(config):
        positions = low + (interior + 1) * np.arange(operand.shape[axis])
        length = low + high + max(len(positions) * (interior + 1) - interior, 0)
        is_inside = (positions >= 0) & (positions < length)
        padded = np.full((*operand.shape[:axis], length, *operand.shape[axis + 1 :]), filler[()], object)
        padded.swapaxes(0, axis)[positions[is_inside]] = operand.swapaxes(0, axis)[is_inside]
        operand = padded
    return operand
