"""Counts of evaluations by `Failure`. They are stored by name, so that codes can be added and reordered."""

from collections.abc import Mapping

import numpy as np

from jaxfit.core.errors import Failure


def counts_by_name(evaluation_counts: np.ndarray) -> dict[str, int]:
    """Return the counts above 0 by the failures' names. The evaluations that succeeded are under `none`."""
    counts = enumerate(evaluation_counts.tolist())
    return {Failure(code).name.lower(): count for code, count in counts if count}


def counts_by_code(by_name: Mapping[str, int]) -> np.ndarray:
    """Undo `counts_by_name`."""
    return np.array([by_name.get(failure.name.lower(), 0) for failure in Failure])


def counts_by_cause(evaluation_counts: np.ndarray) -> dict[str, int]:
    """Return the failures alone, under the sentences that a result shows for them."""
    counts = zip(Failure, evaluation_counts.tolist(), strict=False)
    return {failure.cause: count for failure, count in counts if failure != Failure.NONE and count}
