"""Small inputs and comparisons that many tests share."""

from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest
from scipy import sparse

import fsplbm
from fsplbm._graph import Graph, build_adjacency
from fsplbm._matrix import Matrix, open_source
from fsplbm._workers import Workers


def small_tissue(seed=0, **size):
    """Case 4, small: log-normalised values in X and counts in a layer, with plain domains."""
    return fsplbm.datasets.simulate(4, seed, **({"n_spots": 256, "n_genes": 300} | size))


def options(flavor):
    return {"flavor": flavor} | ({"max_domains": 5, "max_modules": 5} if flavor == "paper" else {})


def fit(adata, flavor, *counts, **more):
    fsplbm.tl.coclust(adata, *counts, **(options(flavor) | {"progress": False} | more))
    return adata


@cache
def _fitted(flavor):
    return fit(small_tissue(), flavor)


def fitted(flavor):
    return _fitted(flavor).copy()


def domains(adata, key="fsplbm"):
    return np.asarray(adata.obs[f"{key}_domain"]).astype(str)


def accuracy(adata, key="fsplbm"):
    return fsplbm.metrics.ari(np.asarray(adata.obs["true_domain"]), domains(adata, key))


def assert_same_as_clean(adata, flavor):
    clean = _fitted(flavor)
    np.testing.assert_array_equal(domains(adata), domains(clean))
    np.testing.assert_allclose(
        adata.obsm["fsplbm_posterior"], clean.obsm["fsplbm_posterior"], atol=0.02
    )


def slots_of(adata):
    names = ("obs", "var", "obsm", "varm", "obsp", "layers", "uns")
    return {name: set(getattr(adata, name).keys()) for name in names}


@contextmanager
def refused(adata, match, error=ValueError):
    """The call fails with this message and adds nothing to `adata`."""
    before = slots_of(adata)
    with pytest.raises(error, match=match):
        yield
    assert slots_of(adata) == before


def lattice(side, hexagonal=False):
    rows, columns = np.divmod(np.arange(side * side), side)
    if hexagonal:
        return np.column_stack([columns + rows % 2 / 2, rows * np.sqrt(3) / 2])
    return np.column_stack([columns, rows]).astype(float)


def adjacency_of(points, kind="auto", sections=None):
    sections = np.zeros(len(points), int) if sections is None else sections
    return build_adjacency(points, sections, kind=kind, n_neighbors=6, workers=Workers())


def graph_of(points):
    return Graph(adjacency_of(points)[0], Workers())


def matrix_of(values, layout=np.asarray, n_threads=1):
    return Matrix(open_source(layout(values), Workers(n_threads)))


LAYOUTS = pytest.mark.parametrize(
    "layout", [np.asarray, sparse.csr_matrix], ids=["dense", "sparse"]
)
