"""The fine structures of a Visium HD kidney, in bins of three sizes and in parts of the slide."""

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.ndimage import uniform_filter

from .common import fit, load_counts, publish

MARKERS = {
    "glomerulus": ["PODXL", "NPHS2", "NPHS1", "PTPRO"],
    "thick limb": ["UMOD", "SLC12A1"],
    "distal tubule": ["SLC12A3", "TRPM6"],
    "collecting duct": ["AQP2", "FXYD4", "AQP3"],
    "artery": ["MYH11", "TAGLN", "ACTA2", "PLN"],
    "plasma cells": ["IGKC", "JCHAIN", "MZB1"],
}


def _nodes(adata):
    nodes = adata.obs[["array_row", "array_col"]].to_numpy(np.int64)
    return nodes - nodes.min(axis=0)


def structures(adata):
    """Bins × structures: where the markers' share of the counts nearby is 40% of its peak."""
    rows, columns = _nodes(adata).T

    def nearby(counts):
        raster = sparse.coo_array((np.ravel(counts.sum(axis=1)).astype(float), (rows, columns)))
        return uniform_filter(raster.toarray(), 3)[rows, columns]

    depths = nearby(adata.X) + 20
    shares = pd.DataFrame({name: nearby(adata[:, g].X) / depths for name, g in MARKERS.items()})
    return shares > 0.4 * shares.quantile(0.998)


def best_f1(inside, domains):
    """For each structure, the F1 of the domain that fits it best."""
    overlaps = inside.groupby(np.asarray(domains)).sum()
    sizes = pd.Series(np.asarray(domains)).value_counts()[overlaps.index].to_numpy()
    return (2 * overlaps / (sizes[:, None] + inside.sum().to_numpy())).max()


def doubled(adata):
    """Bins of twice the width, and the function that takes their labels to the original bins."""
    nodes, owners = np.unique(_nodes(adata) // 2, axis=0, return_inverse=True)
    members = sparse.csr_matrix((np.ones(len(owners), "f"), (owners, np.arange(len(owners)))))
    large = AnnData(members @ adata.X, var=adata.var[[]], obsm={"spatial": nodes.astype(float)})
    return large, lambda labels: labels[owners]


def dealt_out(adata, across=4):
    """Each bin's molecules scattered over `across`² smaller ones, and the way back."""
    entries, count = adata.X.tocoo(), across**2
    owners, genes = (np.repeat(v, entries.data.astype(int)) for v in (entries.row, entries.col))
    bins = owners * count + np.random.default_rng(0).integers(count, size=len(owners))
    shape = adata.n_obs * count, adata.n_vars
    counts = sparse.csr_matrix((np.ones(len(bins), np.float32), (bins, genes)), shape)
    offsets = np.column_stack(np.divmod(np.arange(count), across))
    points = (across * _nodes(adata)[:, None] + offsets).reshape(-1, 2).astype(float)

    def commonest(labels):
        within = labels.reshape(-1, count)
        return np.argmax([(within == k).sum(axis=1) for k in range(labels.max() + 1)], axis=0)

    return AnnData(counts, var=adata.var[[]], obsm={"spatial": points}), commonest


def strip(adata, share):
    """That share of the spots, from one side of the section."""
    across = adata.obsm["spatial"][:, 0]
    return adata[across <= np.quantile(across, share)].copy()


def tiled(share=1.0):
    """Two copies side by side of the kidney, or of a strip of it, dealt out to 2 µm bins."""
    small = dealt_out(strip(load_counts("visium_hd_kidney", "unlabelled"), share))[0]
    points = small.obsm["spatial"]
    points = np.vstack([points, points + np.array([np.ptp(points[:, 0]) + 1, 0])])
    return AnnData(sparse.vstack([small.X] * 2, "csr"), var=small.var, obsm={"spatial": points})


def _row(name, adata, inside, back=lambda labels: labels):
    row = {"Bins": name, "Number": f"{adata.n_obs:,}", "Domains": fit(adata)["n_domains"]}
    return row | dict(best_f1(inside, back(adata.obs["fsplbm_domain"].cat.codes.to_numpy())))


def main():
    kidney = load_counts("visium_hd_kidney", "unlabelled")
    inside, (large, to_small), (small, to_large) = (
        make(kidney) for make in (structures, doubled, dealt_out)
    )
    rows = [
        _row("8 µm", kidney, inside),
        _row("16 µm", large, inside, to_small),
        _row("2 µm", small, inside, to_large),
    ]
    left = _nodes(kidney)[:, 1] < np.median(_nodes(kidney)[:, 1])
    for name, half in (("8 µm, left half", left), ("8 µm, right half", ~left)):
        rows.append(_row(name, kidney[half].copy(), inside[half]))
    publish("kidney", rows)
