"""Nonparametric regression, for the value of partial information.

Each draw is predicted from the other draws alone. A fit that has learned only noise then chooses
no better than chance, however many inputs it has and however often a resampled draw repeats.
"""

import itertools

import numpy as np
from scipy import stats
from scipy.interpolate import BSpline
from scipy.sparse import coo_array, csgraph

_MOST_FOR_INTERACTIONS = 6
_MOST_LEVELS = 20  # an input with no more distinct values is a choice, whose repeats are natural
_FOLDS = 10
_PENALTIES = 10.0 ** np.arange(-4, 7, 0.5)
_STRAIGHT = 3.0  # a line is shrunk less than a curve, by the square of this


def families(inputs: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """A number for each row, which the copies of one resampled draw share."""
    count = len(inputs)
    links = [np.unique(np.hstack([inputs, outcomes]), axis=0, return_inverse=True)[1].ravel()]
    links += [np.unique(column, return_inverse=True)[1] for column in inputs.T]
    links = links[:1] + [labels for labels in links[1:] if labels.max() >= _MOST_LEVELS]
    for kept in (links, links[:1]):
        firsts = np.concatenate(
            [np.unique(labels, return_index=True)[1][labels] for labels in kept]
        )
        graph = coo_array(
            (np.ones(len(firsts)), (np.arange(len(firsts)) % count, firsts)), (count, count)
        )
        found = csgraph.connected_components(graph, directed=False)[1]
        if np.bincount(found).max() < count / 4:  # or ties, as from rounding, chain everything
            break
    return found


class Smoother:
    """Ridge regression on a line and a cubic spline in each input and, for a few, in each pair.

    Terms that explain little of `outcomes` are shrunk further. Cross-validation sets the penalty.
    """

    def __init__(self, inputs: np.ndarray, outcomes: np.ndarray, family: np.ndarray) -> None:
        terms = _terms(inputs[:, np.ptp(inputs, axis=0) > 0])
        self._design = design = np.hstack([np.zeros((len(inputs), 1)), *terms])
        owner = np.repeat(np.arange(len(terms) + 1), [1, *(term.shape[1] for term in terms)])
        fold = np.random.default_rng(0).permutation(family.max() + 1)[family] % _FOLDS
        outcomes = stats.zscore(
            outcomes[:, outcomes.std(axis=0) > 1e-9 * np.abs(outcomes).max(axis=0)]
        )
        whole, self._folds = design.T @ design, []
        for held in (fold == k for k in np.unique(fold)):
            centre, used = design[~held].mean(axis=0), (~held).sum()
            gram = whole - design[held].T @ design[held] - used * np.outer(centre, centre)
            moments = design[~held].T @ (outcomes[~held] - outcomes[~held].mean(axis=0))
            rough = np.linalg.solve(gram + 10 * np.eye(len(gram)), moments)
            shares = np.array(
                [
                    np.einsum("ik,ij,jk->k", rough[mine], gram[np.ix_(mine, mine)], rough[mine])
                    / mine.sum()
                    for mine in (owner == term for term in range(len(terms) + 1))
                ]
            )
            shares = np.abs(shares) / np.maximum(np.abs(shares).max(axis=0), 1e-300)
            weights = np.sqrt(shares.max(axis=1, initial=0))[owner]
            values, vectors = np.linalg.eigh(gram * np.outer(weights, weights))
            self._folds.append((held, centre, np.maximum(values, 0), weights[:, None] * vectors))

    def __call__(self, outcomes: np.ndarray) -> np.ndarray:
        """Each column's expectation in each row."""
        found = np.empty((len(_PENALTIES), *outcomes.shape))
        for held, centre, values, vectors in self._folds:
            mean = outcomes[~held].mean(axis=0)
            parts = vectors.T @ (self._design.T @ np.where(held[:, None], 0, outcomes - mean))
            rotated = (self._design[held] - centre) @ vectors
            found[:, held] = mean + rotated @ (parts / (values + _PENALTIES[:, None])[..., None])
        best = np.square(found - outcomes).sum(axis=1).argmin(axis=0)
        return found[best, :, np.arange(outcomes.shape[1])].T


def _terms(inputs: np.ndarray) -> list[np.ndarray]:
    count, size = inputs.shape
    ranks, scores = (stats.rankdata(inputs, axis=0) - 0.5) / count, stats.zscore(inputs)
    terms = [_STRAIGHT * column[:, None] for column in scores.T]
    terms += [_curves(_basis(ranks[:, i], 10), scores[:, [i]]) for i in range(size)]
    for a, b in itertools.combinations(range(size * (size <= _MOST_FOR_INTERACTIONS)), 2):
        product = scores[:, [a]] * scores[:, [b]]
        surface = _basis(ranks[:, a], 3)[:, :, None] * _basis(ranks[:, b], 3)[:, None]
        terms += [
            product,
            _curves(surface.reshape(count, -1), np.hstack([scores[:, [a, b]], product])),
        ]
    return terms


def _curves(basis: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """What a basis adds to some lines."""
    straight, _ = np.linalg.qr(np.column_stack([np.ones(len(lines)), lines]))
    return basis - straight @ (straight.T @ basis)


def _basis(ranks: np.ndarray, pieces: int) -> np.ndarray:
    knots = np.concatenate([[0] * 3, np.linspace(0, 1, pieces + 1), [1] * 3])
    return BSpline.design_matrix(ranks, knots, 3).toarray()
