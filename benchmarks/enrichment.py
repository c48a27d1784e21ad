"""GO terms of the DLPFC's modules, known and by chance; terms and markers beside other tools'."""

import numpy as np
import pandas as pd
from scipy.stats import spearmanr

import fsplbm

from .common import fit, go_terms, load_counts, log_normalise, publish

SECTIONS = ("dlpfc_151673", "dlpfc_151675", "dlpfc_151673_crop")
MARKED = ("dlpfc_151673", "her2st_H1", "starmap_visual_cortex")
SHUFFLES = 5
# The four programmes that the paper names: a gene of each, and the words of its terms.
PROGRAMMES = {
    "Myelin": ("MBP", "myelination"),
    "Synaptic": ("SNAP25", "synap"),
    "Mitochondrial": ("MT-CO1", "mitochondri|respirat"),
    "Ribosomal": ("RPLP1", "translation|ribosom"),
}


def shuffled(adata, rng, width=20):
    """The genes' names dealt out anew, each among the `width` that are nearest in total count."""
    ranks = pd.Series(np.ravel(adata.X.sum(axis=0))).rank(method="first", ascending=False) - 1
    strata, names = ranks.to_numpy() // width, np.empty(adata.n_vars, object)
    names[np.argsort(strata)] = adata.var_names[np.lexsort((rng.random(adata.n_vars), strata))]
    adata = adata.copy()
    adata.var_names = names
    return adata


def significant(adata, sets, **options):
    fsplbm.tl.enrich(adata, sets, **options)
    return fsplbm.get.enrichment(adata, max_p_adjusted=0.05)


def myelination_rank(adata, terms):
    """Among the `terms` of MBP's module, from 1; 0 if it is not one of them."""
    own = terms["term"][terms["module"] == adata.var["fsplbm_module"]["MBP"]]
    return next((rank for rank, term in enumerate(own, 1) if term.startswith("myelination")), 0)


def chance(adata, sets, method):
    rng, n_modules = np.random.default_rng(0), adata.uns["fsplbm"]["n_modules"]
    nulls = [significant(shuffled(adata, rng), sets, method=method) for _ in range(SHUFFLES)]
    share = np.mean([null["module"].nunique() for null in nulls]) / n_modules
    terms = significant(adata, sets, method=method)
    return {
        "Rank of myelination": myelination_rank(adata, terms) or "not significant",
        "Modules with a term": f"{terms['module'].nunique()} of {n_modules}",
        "After shuffling": f"{share:.0%}",
    }


def beside_decoupler(adata, sets):
    """Spearman's correlation with its linear model, over the terms with a gene of MBP's module."""
    import decoupler

    module = adata.var["fsplbm_module"]["MBP"]
    fsplbm.tl.enrich(adata, sets, min_size=15, max_size=500)
    ours = fsplbm.get.enrichment(adata, module).set_index("term")
    weights = adata.var["fsplbm_weight"] * (adata.var["fsplbm_module"] == module)
    pairs = [(term, gene) for term in ours.index for gene in sets[term]]
    net = pd.DataFrame(pairs, columns=["source", "target"])
    theirs = decoupler.mt.ulm(weights.to_frame().T, net, empty=False)[0].iloc[0]
    return spearmanr(-np.arange(len(ours)), theirs[ours.index]).statistic


def programmes(adata, sets):
    terms = significant(adata, sets)
    terms["rank"] = terms.groupby("module").cumcount() + 1
    modules = fsplbm.get.modules(adata, n_genes=4).set_index("module")
    for name, (gene, words) in PROGRAMMES.items():
        module = adata.var["fsplbm_module"][gene]
        own = terms[(terms["module"] == module) & terms["term"].str.contains(words)]
        best = "none" if own.empty else f"{own['term'].iloc[0]}, ranked {own['rank'].iloc[0]}"
        yield {
            "Programme": name,
            "Module of": gene,
            "Its top genes": modules["top_genes"].get(module, ""),
            "Its term": best,
        }


def beside_scanpy(name):
    import scanpy as sc

    fit(adata := load_counts(name))
    logs = log_normalise(adata)
    sc.tl.rank_genes_groups(logs, "fsplbm_domain", method="wilcoxon")
    theirs, ours = logs.uns["rank_genes_groups"]["names"], fsplbm.get.markers(adata, n_genes=5)
    ranks = np.array([list(theirs[row.domain]).index(row.gene) for row in ours.itertuples()])
    return {"Section": name} | {f"In scanpy's first {n}": np.mean(ranks < n) for n in (20, 100)}


def main():
    sets, rows = go_terms(), []
    for name in SECTIONS:
        fit(adata := load_counts(name))
        for method in ("ranked", "overlap"):
            agreement = beside_decoupler(adata, sets) if method == "ranked" else np.nan
            row = {"Section": name, "Method": method, **chance(adata, sets, method)}
            rows.append(row | {"Ranks beside decoupler's": agreement})
    publish("terms", rows)
    publish("programmes", programmes(adata, sets))
    publish("markers", map(beside_scanpy, MARKED))
