"""The four simulated cases of the paper."""

import math
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.spatial import KDTree

from .._graph import Graph
from .._model.settings import as_seed, integer
from .._types import Array
from .._workers import Workers

_MODULE_SHARES = (0.25, 0.35, 0.4)
_MEANS = np.array([[-1.0, 1, 0], [0, -1, 1], [1, 0, -1]])
_VARIANCES = np.array([40.0, 50, 60])
_COUNT_MEANS = np.array([[10.0, 15, 20], [15, 20, 10], [20, 10, 15]])
# The paper gives no β for Case 2. On a square lattice this one matches its spatial coherence.
_POTTS_BETA = {"square": 1.3, "hexagonal": 0.85}
_GIBBS_SWEEPS = 30
_SMALLEST_SHARE = 0.15


def simulate(
    case: int = 1,
    random_state: int | np.random.Generator | np.random.RandomState | None = 0,
    *,
    n_spots: int = 529,
    n_genes: int = 500,
    lattice: Literal["square", "hexagonal"] = "square",
) -> AnnData:
    """Simulate a section with three domains and three modules, as in the paper.

    Parameters
    ----------
    case
        1: diagonal bands, with Gaussian blocks. 2: irregular domains drawn from a Potts model.
        3: as 1, with block means 0.7 times as far apart. 4: as 1, with negative binomial counts
        that are then normalised and log-transformed.
    random_state
        The seed.
    n_spots, n_genes
        The size; by default the paper's 23 × 23 spots and 500 genes.
    lattice
        How the spots are arranged, one unit apart.

    Returns
    -------
    An AnnData with ``obsm["spatial"]``, ``obs["true_domain"]`` and ``var["true_module"]``. Cases
    1 to 3 have ``uns["true_block_means"]``, and Case 4 has ``layers["counts"]``.

    Examples
    --------
    >>> import fsplbm
    >>> fsplbm.datasets.simulate(case=2, n_spots=900, lattice="hexagonal").shape
    (900, 500)
    """
    if case not in (1, 2, 3, 4):
        raise ValueError(f"`case` must be 1, 2, 3 or 4, not {case!r}.")
    if lattice not in _POTTS_BETA:
        raise ValueError(f"`lattice` must be 'square' or 'hexagonal', not {lattice!r}.")
    n_spots, n_genes = integer(n_spots, "n_spots", 9), integer(n_genes, "n_genes", 3)
    rng = np.random.default_rng(as_seed(random_state))
    side = math.isqrt(n_spots - 1) + 1
    rows, columns = np.array(np.divmod(np.arange(n_spots), side)) + 1.0
    if lattice == "hexagonal":
        columns = columns + rows % 2 / 2
    points = np.column_stack([columns, rows * (np.sqrt(3) / 2 if lattice == "hexagonal" else 1)])
    if case == 2:
        domains = _balanced_potts_labels(points, _POTTS_BETA[lattice], rng)
    else:
        domains = 2 - 2 * (rows + columns < 0.7 * side) - (rows + columns > 1.3 * side)
    modules = rng.choice(3, n_genes, p=_MODULE_SHARES)

    names = ["0", "1", "2"]
    obs = pd.DataFrame(
        {"true_domain": pd.Categorical.from_codes(domains, names)},
        [f"spot_{i}" for i in range(n_spots)],
    )
    var = pd.DataFrame(
        {"true_module": pd.Categorical.from_codes(modules, names)},
        [f"gene_{j}" for j in range(n_genes)],
    )
    adata = AnnData(obs=obs, var=var)
    adata.obsm["spatial"] = points
    if case == 4:
        counts = rng.negative_binomial(1, 1 / (1 + _COUNT_MEANS[:, modules][domains]))
        totals = np.maximum(counts.sum(axis=1, keepdims=True), 1)
        adata.layers["counts"] = counts.astype(np.int32)
        adata.X = np.log1p(counts * (np.median(totals) / totals)).astype(np.float32)
    else:
        means = adata.uns["true_block_means"] = _MEANS * (0.7 if case == 3 else 1.0)
        values = rng.standard_normal((n_spots, n_genes), np.float32)
        values *= np.sqrt(_VARIANCES)[modules]
        values += means[:, modules].astype(np.float32)[domains]
        adata.X = values
    return adata


def potts_labels(
    graph: Graph, beta: float, count: int, rng: np.random.Generator, sweeps: int
) -> Array:
    """A Gibbs sample of the Potts model, from a random start."""
    labels = rng.integers(count, size=graph.n_spots)
    for _ in range(sweeps):
        for spots in graph.independent_sets:
            votes = graph.adjacency[spots] @ np.eye(count)[labels]
            labels[spots] = (beta * votes + rng.gumbel(size=votes.shape)).argmax(axis=1)
    return labels


def _balanced_potts_labels(points: Array, beta: float, rng: np.random.Generator) -> Array:
    pairs = KDTree(points).query_pairs(1.1, output_type="ndarray")
    edges = sparse.csr_matrix((np.ones(len(pairs)), pairs.T), shape=(len(points), len(points)))
    graph = Graph(edges + edges.T, Workers())
    for _ in range(1000):
        labels = potts_labels(graph, beta, 3, rng, _GIBBS_SWEEPS)
        if np.bincount(labels, minlength=3).min() >= _SMALLEST_SHARE * len(points):
            return labels
    raise ValueError(f"{len(points)} spots are too few for three Potts domains. Ask for more.")
