"""`tl.compare_genes` against PyDESeq2 on one pseudobulk table, and its time against a fit."""

import warnings
from functools import partial

import anndata
import numpy as np
import pandas as pd
from scipy import stats

import fsplbm

from .common import fit, in_parallel, median_seconds, publish
from .counts import simulate_counts
from .nuisances import LEVEL, SOURCES, discoveries, risen_genes


def by_pydeseq2(bulk):
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    with warnings.catch_warnings(action="ignore"):
        data = DeseqDataSet(adata=bulk, design="~condition", n_cpus=1, quiet=True)
        data.deseq2()
        tests = DeseqStats(data, ["condition", "treated", "control"], n_cpus=1, quiet=True)
        tests.summary()
    return tests.results_df


def both_tests(source, seed):
    """In the domain that holds most of the region where ten genes rose, adjusted within it."""
    cohort, genes = risen_genes(source, seed)
    discoveries(cohort, genes=True)
    column = "fsplbm_compared" if "fsplbm_compared" in cohort.obs else "fsplbm_domain"
    domain = cohort.obs[column][cohort.obs["annotation"] == SOURCES[source][1]].mode()[0]
    bulk = fsplbm.get.pseudobulk(cohort, groupby=column)
    theirs = by_pydeseq2(bulk[bulk.obs["domain"] == domain].copy())
    ours = fsplbm.get.gene_comparison(cohort).set_index(["domain", "gene"]).loc[domain]
    both = ours.join(theirs).dropna(subset=["p_value", "pvalue"])
    for name in ("p_value", "pvalue"):
        both[name] = stats.false_discovery_control(both[name]) <= LEVEL
    return both.assign(risen=both.index.isin(cohort.var_names[genes]))


def agreement(n_cohorts=3, sources=SOURCES):
    for source in sources:
        both = pd.concat(in_parallel(both_tests, [(source, seed) for seed in range(n_cohorts)]))
        effects, risen = both[["log2_fold_change", "log2FoldChange"]], both["risen"]
        ours, theirs = both["p_value"], both["pvalue"]
        yield {
            "Counts": source,
            "Correlation of fold changes": effects.corr().iloc[0, 1],
            "Their median gap, log₂": np.median(np.abs(np.diff(effects))),
            f"Found of {10 * n_cohorts}, fsplbm / PyDESeq2": (
                f"{(ours & risen).sum()} / {(theirs & risen).sum()}"
            ),
            "False, fsplbm / PyDESeq2": f"{(ours & ~risen).sum()} / {(theirs & ~risen).sum()}",
        }


def speed(n_samples=30, n_spots=1000, n_genes=20_000, repeats=3):
    section = partial(simulate_counts, n_spots, n_genes, depth=3000, n_domains=10, bands=True)
    sections = [section(sample=number) for number in range(n_samples)]
    adata = anndata.concat(sections, label="sample", index_unique="-")
    adata.obs["condition"] = np.where(adata.obs["sample"].cat.codes % 2, "treated", "control")
    tasks = {
        "`coclust`, s": partial(fit, adata, 10, library_key="sample"),
        "`compare_genes`, s": partial(fsplbm.tl.compare_genes, adata, "condition"),
        "`compare`, s": partial(fsplbm.tl.compare, adata, "condition"),
    }
    size = f"{n_samples} × {n_spots:,} × {n_genes:,} × 10"
    return [{"Samples × spots × genes × domains": size} | median_seconds(tasks, repeats)]


def main():
    publish("pydeseq2", agreement(), digits=3)
    publish("gene-test-speed", speed(), digits=1)
