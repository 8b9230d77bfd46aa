"""Nonparametric regression, for the value of partial information."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import stats
from scipy.interpolate import BSpline

_MOST_FOR_INTERACTIONS = 6
_PENALTIES = 10.0 ** np.arange(-4, 7, 0.5)


def conditional_means(inputs: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function that smooths each column of its argument over `inputs`.

    The fit is linear in each input, plus a cubic spline in its rank and, for a few inputs, in each
    pair. The splines are shrunk by a penalty that generalised cross-validation chooses.
    """
    inputs = inputs[:, np.ptp(inputs, axis=0) > 0]
    count, size = inputs.shape
    ranks = (stats.rankdata(inputs, axis=0) - 0.5) / count
    linear, _ = np.linalg.qr(np.column_stack([np.ones(count), inputs]))
    blocks = [_basis(column, 10) for column in ranks.T]
    if size <= _MOST_FOR_INTERACTIONS:
        for a, b in itertools.combinations(range(size), 2):
            blocks.append(
                (_basis(ranks[:, a], 3)[:, :, None] * _basis(ranks[:, b], 3)[:, None]).reshape(
                    count, -1
                )
            )
            blocks.append(np.prod(stats.zscore(inputs[:, [a, b]]), axis=1, keepdims=True))
    curved = np.hstack([np.zeros((count, 1)), *blocks])
    directions, lengths, _ = np.linalg.svd(
        curved - linear @ (linear.T @ curved), full_matrices=False
    )
    kept = lengths**2 / (lengths**2 + _PENALTIES[:, None])  # by penalty and direction
    freedom = np.maximum(count - linear.shape[1] - 1.4 * kept.sum(axis=1, keepdims=True), 1e-9)

    def smooth(values: np.ndarray) -> np.ndarray:
        straight = linear @ (linear.T @ values)
        parts = directions.T @ (values - straight)
        errors = np.square(values - straight).sum(axis=0) - (kept * (2 - kept)) @ parts**2
        best = (np.maximum(errors, 0) / freedom**2).argmin(axis=0)
        return straight + directions @ (kept[best].T * parts)

    return smooth


def _basis(ranks: np.ndarray, pieces: int) -> np.ndarray:
    knots = np.concatenate([[0] * 3, np.linspace(0, 1, pieces + 1), [1] * 3])
    return BSpline.design_matrix(ranks, knots, 3).toarray()
