"""The default call on real sections."""

import time
from itertools import combinations, product

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from sklearn.metrics import roc_auc_score

import fsplbm

from .common import (
    GROUPS,
    SECTIONS,
    SEEDS,
    by_group,
    fit,
    in_parallel,
    load,
    load_counts,
    n_annotated,
    publish,
    score,
)


def over_seeds(adata, *counts, **options):
    """Mean ARI, mean ARI between seeds, and each seed's numbers of domains and modules."""
    scores, labels, found = [], [], []
    for seed in SEEDS:
        record = fit(adata, *counts, random_state=seed, n_jobs=1, **options)
        scores.append(score(adata))
        labels.append(adata.obs["fsplbm_domain"])
        found.append((record["n_domains"], record["n_modules"]))
    agreement = np.mean([fsplbm.metrics.ari(*pair) for pair in combinations(labels, 2)])
    return np.mean(scores), agreement, np.array(found).T


def span(values):
    return f"{values.min()}" if np.ptp(values) == 0 else f"{values.min()}–{values.max()}"


def confidence_auc(adata):
    """How often a right spot is surer than a wrong one. A domain means its commonest label."""
    obs = adata.obs.dropna(subset="annotation")
    meaning = pd.crosstab(obs["fsplbm_domain"], obs["annotation"]).idxmax(axis=1)
    right = obs["fsplbm_domain"].astype(str).map(meaning).astype(str) == obs["annotation"].astype(
        str
    )
    return roc_auc_score(right, obs["fsplbm_confidence"])


def section(name):
    adata = load(name)
    given, steady_given, _ = over_seeds(adata, n_annotated(adata))
    auc = confidence_auc(adata)
    free, steady_free, (domains, modules) = over_seeds(adata)
    return {
        "Section": name,
        "Labels": n_annotated(adata),
        "ARI, given": given,
        "ARI, free": free,
        "Domains": span(domains),
        "with bound 36": span(over_seeds(adata, max_domains=36)[2][0]),
        "Modules": span(modules),
        "Seeds agree, given": steady_given,
        "Seeds agree, free": steady_free,
        "Confidence AUC": auc,
    }


def on_values(name, kind):
    adata = load_counts(name) if kind == "raw counts" else load(name)
    if kind == "scaled":
        adata.X = sc.pp.scale(adata.X.toarray(), max_value=10)
    if kind == "2,000 variable genes":
        sc.pp.highly_variable_genes(adata, n_top_genes=min(2000, adata.n_vars))
    return over_seeds(adata, n_annotated(adata))[0]


def together(seed):
    pair = {name[-6:]: load(name) for name in GROUPS["DLPFC"][:2]}
    first, second = pair.values()
    for adata in pair.values():
        fit(adata, 7, random_state=seed)
    fsplbm.tl.predict(first, second, key_added="predicted")
    fsplbm.tl.predict(second, first, key_added="predicted")
    both = anndata.concat(pair, label="section", index_unique="-")
    fit(both, 7, library_key="section", random_state=seed)
    return [
        [score(adata), score(both[both.obs["section"] == name]), score(adata, key="predicted")]
        for name, adata in pair.items()
    ]


def recuts():
    adata = load("dlpfc_151673")
    fit(adata)
    for counts in ({"n_domains": 5}, {"n_domains": 9}, {"n_modules": 8}):
        scores, seconds = [], []
        for seed in SEEDS:
            fit(adata, random_state=seed)
            start = time.perf_counter()
            fsplbm.tl.recut(adata, **counts, key_added="recut")
            middle = time.perf_counter()
            fit(adata, **counts, random_state=seed, key_added="fresh")
            seconds.append((middle - start) / (time.perf_counter() - middle))
            scores.append([score(adata, key="recut"), score(adata, key="fresh")])
        recut, fresh = np.mean(scores, axis=0)
        ((name, count),) = counts.items()
        yield {
            "Asked for": f"`{name}={count}`",
            "ARI, recut": recut,
            "ARI, fresh fit": fresh,
            "Time, recut / fresh": np.median(seconds),
        }


def controls():
    noise, shuffled = load_counts("dlpfc_151673"), load("dlpfc_151673")
    rng = np.random.default_rng(0)
    counts = noise.X.toarray()
    noise.X = rng.poisson(np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum())
    depthless = noise.copy()
    depthless.X = rng.poisson(counts.mean(axis=0), counts.shape)
    for adata in (noise, shuffled):
        adata.obsm["spatial"] = rng.permutation(adata.obsm["spatial"])
    for name, adata in (
        ("Poisson noise, even depth", depthless),
        ("Poisson noise, the real depths in random places", noise),
        ("Real values, shuffled coordinates", shuffled),
    ):
        record = fit(adata)
        moran = fsplbm.metrics.morans_i(
            adata.obs["fsplbm_domain"], adata.obsp["fsplbm_connectivities"]
        )
        yield {
            "Input": name,
            "Domains": record["n_domains"],
            "β": record["beta"],
            "Moran's I": moran,
        }


def main():
    rows = in_parallel(section, product(SECTIONS))
    publish("sections", rows)
    table = pd.DataFrame(rows).set_index("Section")
    rows = [
        {"Input": "log-normalised", "Number of domains": "given", **by_group(table["ARI, given"])},
        {"Input": "log-normalised", "Number of domains": "free", **by_group(table["ARI, free"])},
    ]
    for kind in ("raw counts", "scaled", "2,000 variable genes"):
        scores = dict(zip(SECTIONS, in_parallel(on_values, product(SECTIONS, [kind])), strict=True))
        rows.append({"Input": kind, "Number of domains": "given", **by_group(scores)})
    publish("accuracy", rows, digits=3)
    means = np.mean([together(seed) for seed in SEEDS], axis=0)
    names = ["alone", "fitted together", "predicted from the other"]
    table = pd.DataFrame(means, pd.Index(["151673", "151675"], name="Section"), names)
    publish("together", table.reset_index(), digits=3)
    publish("recut", recuts())
    publish("controls", controls())
