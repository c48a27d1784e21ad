"""Simulated counts with spot effects and uneven depth, and tissues drawn to order."""

import inspect
import warnings
from functools import cache

import numpy as np
import pandas as pd
from anndata import AnnData, concat
from scipy import sparse
from scipy.spatial import KDTree
from support import fit, lattice

import fsplbm
from benchmarks.counts import simulate_counts
from fsplbm._input import Data, prepare
from fsplbm._model.settings import Settings
from fsplbm._workers import Workers


@cache
def _counts(n_spots, n_genes, **options):
    return simulate_counts(n_spots, n_genes, **options)


def counts(n_spots=1600, n_genes=300, depth=500, n_domains=4, **options):
    return _counts(n_spots, n_genes, depth=depth, n_domains=n_domains, **options).copy()


def quietly(adata, *numbers, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return fit(adata, "tissue", *numbers, **options)


def drawn(activity, truth=None, depth=300, n_genes=120, seed=0, points=None):
    """Counts on a square lattice, from each spot's log activity of a few equal modules."""
    rng = np.random.default_rng(seed)
    rates = np.exp(activity[:, np.arange(n_genes) % activity.shape[1]])
    rates *= rng.lognormal(0, 0.5, n_genes)
    rates *= np.reshape(depth, (-1, 1)) / rates.sum(axis=1, keepdims=True)
    adata = AnnData(rng.poisson(rates).astype(np.float32))
    adata.obsm["spatial"] = lattice(round(len(rates) ** 0.5)) if points is None else points
    if truth is not None:
        adata.obs["true_domain"] = truth.astype(str)
    return adata


def bands(side=40, count=4, gap=0.6, **options):
    truth = lattice(side)[:, 0].astype(int) * count // side
    return drawn(gap * np.eye(count + 2)[truth], truth, **options)


def n_domains(adata):
    return adata.uns["fsplbm"]["n_domains"]


def rescaled(adata, key, spread, seed=0):
    """Each group of `obs[key]` captures each gene with an efficiency of its own."""
    rng, codes = np.random.default_rng(seed), pd.factorize(adata.obs[key])[0]
    efficiencies = np.exp(-np.abs(rng.normal(0, 2 * spread, (codes.max() + 1, adata.n_vars))))
    values = sparse.coo_matrix(adata.X)
    values.data = rng.binomial(values.data.astype(int), efficiencies[codes[values.row], values.col])
    adata.X = values.tocsr().astype(np.float32)
    adata.X.eliminate_zeros()
    return adata


def in_fields(adata, spread=0.0, across=4):
    points = adata.obsm["spatial"] - adata.obsm["spatial"].min(axis=0)
    tiles = (points / points.max(axis=0) * across * 0.9999).astype(int)
    adata.obs["fov"] = tiles @ [across, 1]
    return rescaled(adata, "fov", spread)


def patients(count=3, spread=0.6, own=0.0):
    """Sections with many small patches of three domains, whose genes each patient rescales.

    In the first domain, each patient raises a module of their `own` by that much.
    """
    points, sections = lattice(36), []
    for seed in range(count):
        centres = np.random.default_rng(seed).uniform(0, 36, (45, 2))
        truth = KDTree(centres).query(points)[1] % 3
        activity = 0.8 * np.eye(5)[truth]
        activity[truth == 0, 2 + seed % 3] += own
        sections.append(drawn(activity, truth, 1000, 200, seed))
    return rescaled(concat(sections, label="patient", index_unique="-"), "patient", spread)


def inputs_of(adata):
    """What the model receives for one section."""
    data = Data(adata.X, np.zeros(adata.n_obs, int), adata.obsm["spatial"])
    arguments = inspect.signature(fsplbm.tl.coclust).parameters
    settings = Settings.checked({name: own.default for name, own in arguments.items()})
    return prepare(data, settings, Workers(), spatial=True)[0]


def mixed_cells(share, seed=0):
    """Four bands of scattered cells, of which a `share` is of any of six types."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 40, (1600, 2))
    truth = points[:, 0].astype(int) // 10
    types = np.where(rng.random(1600) < share, rng.integers(6, size=1600), truth)
    return drawn(2 * np.eye(6)[types], truth, points=points)
