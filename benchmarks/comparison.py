"""The level and power of both comparisons, from counts to table, by the size of the cohort."""

from itertools import product

import pandas as pd

import fsplbm

from .common import fit, in_parallel, publish
from .nuisances import discoveries

SIZES, SAMPLE_SDS = (2, 3, 4, 8), (0.05, 0.15, 0.3)
EFFECT = 0.6


def cohort(seed, n_samples, sample_sd, effect):
    adata = fsplbm.datasets.simulate(
        4, seed, n_spots=256, n_genes=300, n_samples=n_samples, effect=effect, sample_sd=sample_sd
    )
    fit(adata, 3, 3, layer="counts", library_key="sample", n_jobs=1)
    return adata


def unchanged(*case):
    adata = cohort(*case, 0)
    return {
        "No change: any module or share": len(discoveries(adata)) > 0,
        "No change: any gene": len(discoveries(adata, genes=True)) > 0,
    }


def changed(*case):
    adata = cohort(*case, EFFECT)
    domain = adata.obs["fsplbm_domain"][adata.obs["true_domain"] == "0"].mode()[0]
    risen = adata.var[adata.var["true_module"] == "0"]
    found, genes = discoveries(adata), discoveries(adata, genes=True)
    is_risen = (found["domain"] == domain) & found["module"].isin(risen["fsplbm_module"].mode())
    is_risen &= found["effect"] > 0
    true = genes["gene"].isin(risen.index) & (genes["log2_fold_change"] > 0)
    return {
        "Rise: module found": is_risen.any(),
        "Rise: anything else": (~is_risen).any(),
        "Rise: genes found": (true & (genes["domain"] == domain)).sum() / len(risen),
        "Rise: false genes": (~true).sum() / max(len(genes), 1),
    }


def table(n_unchanged=20, n_changed=10, sizes=SIZES, sample_sds=SAMPLE_SDS):
    shares = {}
    for number, design in enumerate(product(sizes, sample_sds)):
        seeds = range(10_000 * number, 10_000 * (number + 1))
        parts = [
            pd.DataFrame(in_parallel(outcomes, [(seed, *design) for seed in own])).mean()
            for outcomes, own in ((unchanged, seeds[:n_unchanged]), (changed, seeds[-n_changed:]))
        ]
        shares[tuple(map(str, design))] = pd.concat(parts)
    shares["all", "all"] = pd.DataFrame(shares).mean(axis=1)
    table = pd.DataFrame(shares).T.map("{:.0%}".format)
    return table.rename_axis(["Samples a side", "`sample_sd`"]).reset_index()


def main():
    publish("comparison", table())
