"""One section of counts in the forms that people bring. Each gives an AnnData and call options."""

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.spatial import KDTree


def _counts(adata):
    return sparse.csr_matrix(adata.X, dtype=np.float32, copy=True)


def _depths(adata):
    return np.ravel(adata.X.sum(axis=1)).astype(float)


def _holding(adata, values, more_genes=()):
    """`values` in the place of the counts, without the spots that they leave empty."""
    var = pd.DataFrame(index=[*adata.var_names, *more_genes])
    out = AnnData(values, adata.obs.copy(), var, obsm={"spatial": adata.obsm["spatial"].copy()})
    return out[np.ravel(abs(values).sum(axis=1)) > 0].copy()


def _places(adata):
    """The coordinates, stretched to run from 0 to just under 1."""
    points = np.asarray(adata.obsm["spatial"], float)
    return (points - points.min(axis=0)) / np.ptp(points, axis=0) * (1 - 1e-6)


def normalised(adata, rng, total=1e4, base=None, decimals=None, size_noise=0.0):
    factors = total / _depths(adata) * rng.lognormal(0, size_noise, adata.n_obs)
    values = sparse.csr_matrix(_counts(adata).multiply(factors[:, None]))
    if base is not None:
        values.data = np.log1p(values.data) / np.log(base)
    if decimals is not None:
        values.data = values.data.round(decimals)
    return _holding(adata, values.astype(np.float32)), {}


def scaled(adata, rng):
    values = normalised(adata, rng, np.median(_depths(adata)), np.e)[0].X.toarray()
    values = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-9)
    return _holding(adata, np.minimum(values, 10)), {}


def ambient_corrected(adata, rng):
    counts = _counts(adata).toarray()
    ambient = np.outer(_depths(adata), counts.sum(axis=0) / counts.sum())
    return _holding(adata, (0.9 * counts + 0.01 * ambient).astype(np.float32)), {}


def with_antibodies(adata, rng, count=35):
    """Deep antibody counts with a pattern of their own, marked as such and masked out."""
    x, y = _places(adata).T
    rates = np.outer(
        400 * np.exp(0.8 * (np.sin(7 * x) + np.cos(7 * y))), rng.lognormal(0, 0.5, count)
    )
    values = sparse.hstack([_counts(adata), rng.poisson(rates)], "csr", np.float32)
    out = _holding(adata, values, [f"protein_{i}" for i in range(count)])
    is_gene = np.arange(out.n_vars) < adata.n_vars
    out.var["feature_types"] = np.where(is_gene, "Gene Expression", "Antibody Capture")
    return out, {"mask_var": is_gene}


def with_controls(adata, rng, count=40):
    """Negative probes with a bright patch in the middle."""
    glow = 0.03 + 0.5 * np.exp(-np.square(_places(adata) - 0.5).sum(axis=1) / 0.06)
    probes = rng.poisson(np.tile(glow[:, None], count))
    values = sparse.hstack([_counts(adata), probes], "csr", np.float32)
    return _holding(adata, values, [f"NegControlProbe_{i}" for i in range(count)]), {}


def thinned(adata, rng, share=0.25):
    values = _counts(adata)
    values.data[:] = rng.binomial(values.data.astype(int), share)
    values.eliminate_zeros()
    return _holding(adata, values), {}


def small_bins(adata, rng, across=5):
    """Each spot's molecules scattered over the square bins around it, `across` to its pitch."""
    tree = KDTree(adata.obsm["spatial"])
    pitch = np.median(tree.query(tree.data, k=[2])[0])
    step = pitch / across
    bins = np.mgrid[tuple(map(slice, tree.mins, tree.maxes, (step, step)))].reshape(2, -1).T
    distances, owners = tree.query(bins)
    order = np.flatnonzero(distances < 0.6 * pitch)
    order = order[np.argsort(owners[order], kind="stable")]
    bins, owners = bins[order], owners[order]
    edges = np.searchsorted(owners, np.arange(adata.n_obs + 1))
    entries = _counts(adata).tocoo()
    molecules = np.repeat(np.arange(entries.nnz), entries.data.astype(int))
    spots = entries.row[molecules]
    places = rng.integers(edges[spots], edges[spots + 1]), entries.col[molecules]
    values = sparse.csr_matrix((np.ones(len(spots), np.float32), places), (len(bins), adata.n_vars))
    obs = adata.obs.iloc[owners].set_axis(np.arange(len(bins)).astype(str))
    return _holding(AnnData(obs=obs, var=adata.var[[]], obsm={"spatial": bins}), values), {}


def cores(adata, rng, across=4, slide_effect=0.0):
    """Cut into cores that are moved apart. With `slide_effect`, two slides differ gene by gene."""
    rows, columns = (_places(adata) * across).astype(int).T
    slides = rng.permutation(across**2)[rows * across + columns] % 2
    out, options = adata.copy(), {"library_key": "core"}
    out.obs["core"], out.obs["slide"] = pd.Categorical(rows * across + columns), slides
    gaps = np.column_stack([rows, columns]) * np.ptp(adata.obsm["spatial"], axis=0) / 10
    out.obsm["spatial"] = adata.obsm["spatial"] + gaps
    if slide_effect:
        return rescaled(out, slides, rng, slide_effect), options | {"batch_key": "slide"}
    return _holding(out, _counts(out)), options


def rescaled(adata, groups, rng, spread):
    """Each group of spots captures each gene with an efficiency of its own."""
    values, codes = _counts(adata), np.unique(np.asarray(groups), return_inverse=True)[1]
    efficiencies = np.exp(-np.abs(rng.normal(0, spread, (codes.max() + 1, adata.n_vars))))
    chances = efficiencies[np.repeat(codes, np.diff(values.indptr)), values.indices]
    values.data[:] = rng.binomial(values.data.astype(int), chances)
    values.eliminate_zeros()
    return _holding(adata, values)


def fields(adata, rng, across=4, spread=0.0):
    """Fields of view that touch, named as batches."""
    out = adata.copy()
    out.obs["fov"] = (_places(adata) * across).astype(int) @ [across, 1]
    return rescaled(out, out.obs["fov"], rng, spread), {"batch_key": "fov"}


def two_panels(adata, rng):
    """Each half lacks another fifth of the genes, which an outer join filled with zeros."""
    halves, fifths = (_places(adata)[:, 1] >= 0.5).astype(int), rng.integers(5, size=adata.n_vars)
    values = _counts(adata)
    values.data[fifths[values.indices] == np.repeat(halves, np.diff(values.indptr))] = 0
    values.eliminate_zeros()
    out = adata.copy()
    out.obs["half"] = halves
    return _holding(out, values), {"library_key": "half"}


def depth_only(adata, rng):
    """The real depths in their real places, and no biology."""
    shares = np.ravel(adata.X.sum(axis=0)) / adata.X.sum()
    values = rng.poisson(_depths(adata)[:, None] * shares)
    return _holding(adata, sparse.csr_matrix(values, dtype=np.float32)), {}


def with_null_genes(adata, rng, count=200):
    """Further genes, as abundant as the section's best, with a constant share of each spot."""
    shares = np.sort(np.ravel(adata.X.sum(axis=0)) / adata.X.sum())[::-1]
    count = min(count, adata.n_vars // 2)
    shares = rng.choice(shares[count // 10 : 3 * count], count)
    nulls = rng.poisson(_depths(adata)[:, None] * shares)
    values = sparse.hstack([_counts(adata), nulls], "csr", np.float32)
    return _holding(adata, values, [f"null_{i}" for i in range(count)]), {}
