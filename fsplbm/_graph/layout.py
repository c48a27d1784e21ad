"""Telling hexagonal lattices, square lattices and scattered cells apart."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .._types import Array

_SAMPLE = 1000
# Between the first ring of neighbours and the second, which lies at √3 or at √2.
_REACH = {"hexagonal": 1.35, "square": 1.21}
_DEGREE = {"hexagonal": 6, "square": 4}
_VISIUM_ROWS = 78


@dataclass(frozen=True)
class Layout:
    kind: str
    n_neighbors: int
    reach: float


def flatten(points: Array) -> Array:
    """Centred points, in two dimensions if they lie in a plane."""
    points = points - points.mean(axis=0)
    if points.shape[1] == 1:
        return np.column_stack([points, np.zeros(len(points))])
    if points.shape[1] == 3:
        spread, axes = np.linalg.eigh(points.T @ points)
        if spread[0] <= 1e-10 * spread[-1]:
            return points @ axes[:, 1:]
    return points


def from_visium_indices(points: Array) -> Array | None:
    """True positions if `points` are Visium's array_row and array_col, in either order.

    Those fill the squares of one colour on a chessboard, with columns half a step apart.
    """
    if points.shape[1] != 2 or len(points) < 8 or np.any(points != np.round(points)):
        return None
    steps = (points - points[0]).astype(np.int64)
    if np.any(steps.sum(axis=1) % 2) or np.any(np.gcd.reduce(steps, axis=0) != 1):
        return None
    # Columns outnumber rows. Only columns go past the slide's last row.
    past_last_row = points.max(axis=0) >= _VISIUM_ROWS
    column = np.argmax(past_last_row if past_last_row.sum() == 1 else np.ptp(points, axis=0))
    return np.column_stack([points[:, column] / 2, points[:, 1 - column] * np.sqrt(3) / 2])


def find_layout(tree: KDTree, kind: str, n_neighbors: int) -> Layout:
    """The layout of the distinct points in `tree`; a `kind` other than "auto" is taken on trust.

    On a lattice the directions to the closest spots repeat every 60 or 90 degrees. That holds
    under rotation, with holes and with jitter, where counting neighbours does not.
    """
    points = tree.data
    sample = points[:: max(1, len(points) // _SAMPLE)]
    ranks = np.arange(2, min(max(6, n_neighbors) + 1, len(points)) + 1)
    distances, closest = tree.query(sample, k=ranks)
    first_ring = distances < 1.3 * np.median(distances[:, 0])
    pitch = float(np.median(distances[first_ring]))
    if kind == "auto":
        kind = "knn"
        if points.shape[1] == 2:
            bonds = (points[closest] - sample[:, None])[first_ring]
            angles = np.arctan2(bonds[:, 1], bonds[:, 0])
            order = {name: abs(np.exp(1j * k * angles).mean()) for name, k in _DEGREE.items()}
            best = max(order, key=order.__getitem__)
            evenly_spaced = first_ring[:, 0].mean() > 0.75
            if order[best] > 0.5 and evenly_spaced:
                kind = best
    if kind == "knn":
        # A cell far from all others gets no neighbours, so islands stay apart.
        farthest = distances[:, min(n_neighbors, len(ranks)) - 1]
        return Layout(kind, n_neighbors, 5 * float(np.median(farthest)))
    return Layout(kind, _DEGREE[kind], _REACH[kind] * pitch)
