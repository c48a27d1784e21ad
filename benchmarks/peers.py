"""scanpy's Leiden, squidpy's niches and BANKSY, with the number of domains given.

Each takes the log-normalised section and 2,000 genes, chosen once by dispersion and once by
deviance. Where a method has a resolution instead of a count, it is searched for.
"""

import contextlib
import io
import logging
import warnings
from functools import partial
from itertools import product

import numpy as np
import scanpy as sc
import squidpy as sq
from anndata import AnnData

import fsplbm
from fsplbm.metrics import ari

from .common import (
    SECTIONS,
    by_group,
    in_parallel,
    load_counts,
    log_normalise,
    n_annotated,
    publish,
)

SEEDS = range(2)


@contextlib.contextmanager
def silence():
    logging.disable(logging.WARNING)
    verbosity, sc.settings.verbosity = sc.settings.verbosity, 0
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        yield
    sc.settings.verbosity = verbosity
    logging.disable(logging.NOTSET)


def prepared(name, genes):
    counts = load_counts(name)
    adata = log_normalise(counts)
    if genes == "dispersion":
        sc.pp.highly_variable_genes(adata, n_top_genes=min(2000, adata.n_vars))
    else:
        fsplbm.pp.deviance_genes(counts, 2000)
    keep = (adata if genes == "dispersion" else counts).var["highly_variable"] | (
        adata.n_vars <= 2000
    )
    obs, spatial = adata.obs[["annotation"]], {"spatial": adata.obsm["spatial"]}
    return AnnData(adata.X, obs, adata.var[[]], obsm=spatial)[:, keep].copy()


def with_graph(adata, visium):
    adata = adata.copy()
    (sq.gr.spatial_neighbors_grid if visium else sq.gr.spatial_neighbors_knn)(adata)
    return adata


def _leiden_at(adata, seed):
    def at(resolution):
        sc.tl.leiden(adata, resolution, flavor="igraph", n_iterations=2, random_state=seed)
        return adata.obs["leiden"].to_numpy()

    return at


def leiden(adata, seed, **_):
    adata = adata.copy()
    sc.pp.pca(adata, random_state=seed)
    sc.pp.neighbors(adata, random_state=seed)
    return _leiden_at(adata, seed)


def cellcharter(adata, seed, *, count, visium):
    adata = with_graph(adata, visium)
    for attempt in range(seed, seed + 1000, 10):
        # Its mixture sometimes collapses on small sections; a user would try another seed.
        with contextlib.suppress(ValueError):
            sq.gr.calculate_niche(adata, "cellcharter", n_components=count, random_state=attempt)
            break
    return lambda _: adata.obs["cellcharter_niche"].to_numpy()


def utag(adata, seed, *, visium, **_):
    adata = with_graph(adata, visium)

    def at(resolution):
        sq.gr.calculate_niche(adata, flavor="utag", n_neighbors=15, resolutions=[resolution])
        return adata.obs[f"utag_niche_res={resolution}"].to_numpy()

    return at


def banksy(adata, seed, *, visium, weight, **_):
    """The matrix, PCA and Leiden of pybanksy. On Visium, 18 neighbours make two whole rings."""
    import leidenalg
    from banksy.embed_banksy import generate_banksy_matrix
    from banksy.initialize_banksy import initialize_banksy
    from banksy.main import LeidenPartition
    from banksy_utils.umap_pca import pca_umap

    adata = adata.copy()
    adata.obs["x"], adata.obs["y"] = np.transpose(adata.obsm["spatial"])
    no_plots = {"plt_edge_hist": False, "plt_nbr_weights": False, "plt_theta": False}
    state = initialize_banksy(adata, ("x", "y", "spatial"), 18 if visium else 15, **no_plots)
    state, _ = generate_banksy_matrix(adata, state, [weight], max_m=1, verbose=False)
    pca_umap(state, pca_dims=[20], plt_remaining_var=False)
    partitioner = LeidenPartition(
        state["scaled_gaussian"][weight]["adata"].obsm["reduced_pc_20"],
        num_nn=50,
        nns_have_weights=True,
        compute_shared_nn=True,
        filter_shared_nn=True,
        shared_nn_max_rank=3,
        shared_nn_min_shared_nbrs=5,
        verbose=False,
    )
    metric = leidenalg.RBConfigurationVertexPartition
    return lambda resolution: partitioner.partition(resolution, metric, -1, seed)[0].dense


def smoothed(adata, labels):
    """BANKSY's optional last step: one round of its label refinement."""
    from banksy_utils.refine_clusters import refine_once

    adata = adata.copy()
    adata.obs["x"], adata.obs["y"] = np.transpose(adata.obsm["spatial"])
    return refine_once(adata, np.asarray(labels), None, ("x", "y", "spatial"))[0]


METHODS = {
    "scanpy PCA, neighbours, Leiden": leiden,
    "squidpy niches, CellCharter": cellcharter,
    "squidpy niches, UTAG": utag,
    "pybanksy, λ = 0.2": partial(banksy, weight=0.2),
    "pybanksy, λ = 0.8": partial(banksy, weight=0.8),
}


def search(at, count):
    """The resolution that gives `count` clusters, or comes closest, and its labels."""
    low, high, tried = 0.03, 3.0, []
    for _ in range(8):
        resolution = float(np.sqrt(low * high))
        labels = at(resolution)
        found = len(np.unique(labels))
        tried.append((abs(found - count), resolution, labels))
        if found == count:
            break
        low, high = (resolution, high) if found < count else (low, resolution)
    return min(tried, key=lambda attempt: attempt[0])[1:]


def run(method, genes, name):
    scores = []
    with silence():
        adata = prepared(name, genes)
        truth, count = adata.obs["annotation"], n_annotated(adata)
        for seed in SEEDS[:1] if METHODS[method] is utag else SEEDS:  # UTAG takes no seed
            at = METHODS[method](adata, seed, count=count, visium=name.startswith("dlpfc"))
            labels = search(at, count)[1]
            refined = ari(truth, smoothed(adata, labels)) if "banksy" in method else np.nan
            scores.append([ari(truth, labels), refined])
    return np.mean(scores, axis=0)


def main():
    rows = []
    for method, genes in product(METHODS, ("dispersion", "deviance")):
        scores = np.transpose(in_parallel(run, product([method], [genes], SECTIONS)))
        for label, values in zip((method, f"{method}, labels refined"), scores, strict=True):
            if not np.isnan(values).all():
                means = by_group(dict(zip(SECTIONS, values, strict=True)))
                print(label, genes, means, flush=True)
                rows.append({"Method": label, "Genes by": genes, **means})
    publish("peers", rows, digits=3)
