"""From coordinates, or from a user's graph, to a clean adjacency matrix."""

import threading
import warnings
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from joblib import parallel_config
from scipy import sparse
from scipy.spatial import KDTree

from .._messages import log, warn
from .._types import Array
from .._workers import Workers
from .graph import Graph
from .grid import square_grid
from .groups import members_of
from .layout import find_layout, flatten, from_visium_indices

KINDS = ("auto", "hexagonal", "square", "knn")
_MANY = 20_000
_LOOSE = 0.05  # a share of spots with under three neighbours that no outline explains
_INDICES = "array indices"
# squidpy swaps the process's warning filters as it builds, which threads must not interleave.
_squidpy_lock = threading.Lock()


def build_adjacency(
    coordinates: Any, sections: Array, *, kind: str, n_neighbors: int, workers: Workers
) -> tuple[sparse.csr_matrix, str]:
    """The neighbour graph within each section, and the kinds of layout that were used."""
    points = as_points(coordinates, len(sections))
    members = members_of(sections)
    parts = []
    for spots in members:  # squidpy's search takes its number of threads from joblib
        with parallel_config("threading", n_jobs=workers.n_threads if len(spots) > _MANY else 1):
            parts.append(_connect(points[spots], kind, n_neighbors))
            if kind == "auto" and _is_riddled(*parts[-1]):
                parts[-1] = _connect(points[spots], "knn", n_neighbors)
    adjacency = parts[0][0]
    if len(parts) > 1:
        stacked = sparse.block_diag([part for part, _ in parts], format="csr")
        _, indptr, indices = Graph(stacked, workers).reordered(np.argsort(np.concatenate(members)))
        adjacency = sparse.csr_matrix((stacked.data, indices, indptr), stacked.shape)  # all ones
    if adjacency.nnz == 0:
        raise ValueError(
            "No two spots are neighbours: within each section the coordinates are all the same. "
            "Check the coordinates and `library_key`, or pass `beta=0` to fit without them."
        )
    names = {name for _, name in parts if name}
    if _INDICES in names:
        log.info("The coordinates look like Visium array indices and were read as such")
        names = names - {_INDICES} | {"hexagonal"}
    used = ", ".join(sorted(names))
    log.info("Graph: %s, %.1f neighbours a spot", used, adjacency.nnz / len(points))
    adjacency.sort_indices()
    return adjacency, used


def as_points(coordinates: Any, n_spots: int, kept: Array | None = None) -> Array:
    """Coordinates as finite floats, one row for each spot that is `kept`."""
    try:
        if sparse.issparse(coordinates):
            coordinates = coordinates.toarray()
        elif isinstance(coordinates, pd.DataFrame):
            coordinates = coordinates.astype(np.float64)
        points = np.asarray(coordinates, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The coordinates are not all numbers ({error}). Keep only the x, y and z columns."
        ) from None
    if points.ndim != 2 or len(points) != n_spots or not 1 <= points.shape[1] <= 3:
        raise ValueError(
            f"The coordinates have shape {points.shape}. They must have one row for each of the "
            f"{n_spots} spots and at most three columns: x, y and z."
        )
    points = points if kept is None else points[kept]
    if n_bad := int((~np.isfinite(points).all(axis=1)).sum()):
        raise ValueError(
            f"The coordinates of {n_bad} spots are NaN or infinite. Remove those spots, for "
            "example with `adata[np.isfinite(adata.obsm['spatial']).all(axis=1)].copy()`."
        )
    return points


def _is_riddled(adjacency: sparse.csr_matrix, layout: str) -> bool:
    """Small bins without the empty ones: as a lattice, the shallow regions would fall apart."""
    degrees = np.diff(adjacency.indptr)
    return layout == "square" and len(degrees) > _MANY and bool(np.mean(degrees < 3) > _LOOSE)


def _connect(points: Array, kind: str, n_neighbors: int) -> tuple[sparse.csr_matrix, str]:
    if (grid := square_grid(points) if kind in ("auto", "square") else None) is not None:
        return grid, "square"
    site_of = pd.DataFrame(points).groupby(list(range(points.shape[1])), sort=False).ngroup()
    n_sites = site_of.max() + 1
    if n_sites == 1:
        return sparse.csr_matrix((len(points), len(points)), dtype=np.float32), ""
    if n_sites == len(points):
        return _connect_sites(points, kind, n_neighbors)
    if n_sites < 0.75 * len(points):
        warn(
            f"{len(points)} spots share only {n_sites} positions. If these are several sections, "
            "name the column that tells them apart in `library_key`. If they are fields of view, "
            "use global coordinates."
        )
    sites = np.empty((n_sites, points.shape[1]))
    sites[site_of] = points
    among_sites, name = _connect_sites(sites, kind, n_neighbors)
    return _expand(among_sites, site_of.to_numpy()), name


def _connect_sites(points: Array, kind: str, n_neighbors: int) -> tuple[sparse.csr_matrix, str]:
    if kind in ("auto", "hexagonal") and (positions := from_visium_indices(points)) is not None:
        return _connect_layout(positions, "hexagonal", n_neighbors)[0], _INDICES
    return _connect_layout(points, kind, n_neighbors)


def _connect_layout(points: Array, kind: str, n_neighbors: int) -> tuple[sparse.csr_matrix, str]:
    points = flatten(points)
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    layout = find_layout(tree, kind, n_neighbors)
    distances = _nearest(tree, min(layout.n_neighbors, len(points) - 1))
    distances.data[distances.data > layout.reach] = 0
    return _symmetric(distances), layout.kind


@cache
def _builder() -> Any:
    """squidpy is slow to import, and warns of its own docstrings while it loads."""
    with warnings.catch_warnings(action="ignore"):
        from squidpy.gr.neighbors import KNNBuilder
    return KNNBuilder


def _nearest(tree: KDTree, count: int) -> sparse.csr_matrix:
    """The distances from each point to its `count` nearest, by squidpy."""
    # In the tree's order the search is several times faster than in that of a cell table.
    order = tree.indices
    with _squidpy_lock:
        found = _builder()(n_neighs=count).build(tree.data[order])[1].tocoo()
    return sparse.csr_matrix((found.data, (order[found.row], order[found.col])), found.shape)


def _expand(among_sites: sparse.csr_matrix, site_of: Array) -> sparse.csr_matrix:
    """Link each spot to one spot of every neighbouring site, and to the next of its own.

    Linking to all of them would grow with the square of the number of repeats.
    """
    by_site = np.argsort(site_of, kind="stable")
    sizes = np.bincount(site_of)
    firsts = np.cumsum(sizes) - sizes
    rank = np.argsort(by_site) - firsts[site_of]
    spots, sites = (among_sites + sparse.eye(len(sizes), format="csr"))[site_of].nonzero()
    turn = rank[spots] + (sites == site_of[spots])
    partners = by_site[firsts[sites] + turn % sizes[sites]]
    shape = (len(site_of), len(site_of))
    return _symmetric(sparse.csr_matrix((spots != partners, (spots, partners)), shape=shape))


def _symmetric(weights: sparse.csr_matrix) -> sparse.csr_matrix:
    edges = weights.astype(bool)
    edges.eliminate_zeros()
    return (edges + edges.T).astype(np.float32)


def clean_adjacency(connectivity: Any, sections: Array) -> sparse.csr_matrix:
    """A user's graph as plain two-way edges within sections. The input is not changed."""
    n_spots = len(sections)
    if np.shape(connectivity) != (n_spots, n_spots):
        raise ValueError(
            f"The graph has shape {np.shape(connectivity)} but there are {n_spots} spots. "
            "Rebuild it for these spots, or leave it out to have it built from the coordinates."
        )
    if hasattr(connectivity, "compute"):
        connectivity = connectivity.compute()
    edges = sparse.coo_matrix(connectivity)
    if not np.all(np.isfinite(edges.data) & (edges.data >= 0)):
        raise ValueError(
            "The graph has negative, NaN or infinite weights. Pass connectivities: positive for "
            "neighbours and zero otherwise."
        )
    keep = (edges.data > 0) & (edges.row != edges.col)
    keep &= sections[edges.row] == sections[edges.col]
    if not keep.any():
        raise ValueError(
            "The graph has no edges between spots of one section. Rebuild it with more "
            "neighbours, or pass `beta=0` to fit without a graph."
        )
    adjacency = _symmetric(sparse.csr_matrix((keep, (edges.row, edges.col)), shape=edges.shape))
    adjacency.sort_indices()
    return adjacency
