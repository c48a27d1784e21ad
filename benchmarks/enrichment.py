"""GO terms of the DLPFC's modules: the known ones, those left by chance, and beside decoupler's."""

import numpy as np
import pandas as pd
from scipy.stats import spearmanr

import fsplbm

from .common import fit, go_terms, load_counts, publish

SECTIONS = ("dlpfc_151673", "dlpfc_151675", "dlpfc_151673_crop")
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


def chance(adata, sets, method):
    rng, n_modules = np.random.default_rng(0), adata.uns["fsplbm"]["n_modules"]
    nulls = [significant(shuffled(adata, rng), sets, method=method) for _ in range(SHUFFLES)]
    share = np.mean([null["module"].nunique() for null in nulls]) / n_modules
    named = significant(adata, sets, method=method)["module"].nunique()
    return {"Modules with a term": f"{named} of {n_modules}", "After shuffling": f"{share:.0%}"}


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
