"""Modules beside Hotspot's: agreement between sections, planted modules, GO terms, and time."""

import time

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control, hypergeom

import fsplbm
from fsplbm.metrics import ari

from .common import GROUPS, SEEDS, agreement, fit, go_terms, in_parallel, load_counts, publish, span
from .counts import simulate_counts
from .peers import silence


def ours(adata):
    fit(adata)
    return adata.var["fsplbm_module"]


def hotspot(adata):
    """As in its tutorial on spatial data, with the 500 most autocorrelated genes."""
    from hotspot import Hotspot

    adata = adata[:, np.ravel(adata.X.sum(axis=0)) > 0].copy()
    adata.X = adata.X.tocsc()
    adata.obsm["spatial"] = np.asarray(adata.obsm["spatial"], float)
    with silence():
        model = Hotspot(adata, model="danb", latent_obsm_key="spatial")
        model.create_knn_graph(weighted_graph=False, n_neighbors=30)
        genes = model.compute_autocorrelations().query("FDR < 0.05").index[:500]
        model.compute_local_correlations(genes)
        labels = model.create_modules(min_gene_threshold=min(20, len(genes) // 10 + 2))
    return labels.where(labels >= 0).reindex(adata.var_names)


def n_terms(labels, sets):
    """Distinct terms at an adjusted p of 0.05 against all genes, tested alike for both methods."""
    members = np.array([labels.index.isin(genes) for genes in sets.values()])
    members = members[(members.sum(axis=1) >= 5) & (members.sum(axis=1) <= 500)]
    modules = pd.get_dummies(labels).to_numpy(int)
    sizes = members.sum(axis=1)[:, None], modules.sum(axis=0)
    p_values = hypergeom.sf(members @ modules - 1, len(labels), *sizes)
    return int(
        (false_discovery_control(p_values, axis=None) <= 0.05).reshape(p_values.shape).any(1).sum()
    )


def halves(method, name):
    adata = load_counts(name)
    order = np.random.default_rng(0).permutation(adata.n_obs)
    one, other = (method(adata[order[i::2]].copy()) for i in (0, 1))
    return agreement(one, other)


def row(method, sets):
    first = method(load_counts("dlpfc_151673"))  # also warms the method up
    adata, start = load_counts("dlpfc_151675"), time.process_time()
    second, seconds = method(adata), time.process_time() - start
    planted = [simulate_counts(3000, 600, depth=600, seed=seed) for seed in range(3)]
    found = [(a.var["true_module"], method(a).reindex(a.var_names)) for a in planted]
    return {
        "151673 and 151675: agreement": agreement(first, second),
        "… over this many genes": str(
            len(first.dropna().index.intersection(second.dropna().index))
        ),
        "… in this many modules": span([first.nunique(), second.nunique()]),
        "Halves of an imaging section: mean agreement": np.mean(
            scores := [halves(method, name) for name in GROUPS["imaging"]]
        ),
        "… and the least": min(scores),
        "Ten planted modules: ARI": np.mean([ari(*pair) for pair in found]),
        "… share of their genes found": np.mean([b[a.notna()].notna().mean() for a, b in found]),
        "GO terms on 151673": str(n_terms(first, sets)),
        "CPU seconds on 151675": seconds,
    }


def paper_case(case, seed):
    """Genes in no module count as one further group."""
    adata = fsplbm.datasets.simulate(case, seed)
    labels = ours(adata).cat.codes
    return ari(adata.obs["true_domain"], adata.obs["fsplbm_domain"]), ari(
        adata.var["true_module"], labels
    )


def main():
    rows = []
    for case in (1, 2, 3, 4):
        scores = np.mean(in_parallel(paper_case, [(case, s) for s in range(4 * len(SEEDS))]), 0)
        rows.append({"Case": case, "Domains, ARI": scores[0], "Modules, ARI": scores[1]})
    publish("cases", rows)
    sets = go_terms()
    table = pd.DataFrame({"fsplbm": row(ours, sets), "Hotspot": row(hotspot, sets)})
    publish("modules", table.reset_index(names=""))
