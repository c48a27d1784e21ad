"""Known labels beside a random forest, and labels carried to another section."""

from itertools import islice

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from sklearn.ensemble import RandomForestClassifier
from sklearn.preprocessing import normalize

import fsplbm
from fsplbm.metrics import ari

from .common import by_group, draws, fit, for_sections, log_normalise, publish, score

HANDOUTS = {
    "20 spots a domain": {},
    "one stroke of 20 spots a domain": {"stroke": True},
    "20 spots a domain, 10% wrong": {"wrong": 0.1},
}
HALF = "one stroke in half of the domains"
N_DRAWS = 5


def handed_out(adata, rng, count=20, stroke=False, wrong=0.0):
    """Published labels of `count` spots of each domain, or of half of a smaller one."""
    truth, points = adata.obs["annotation"].cat.remove_unused_categories(), adata.obsm["spatial"]
    codes, n_labels = np.full(adata.n_obs, -1), len(truth.cat.categories)
    for label in range(n_labels):
        spots = rng.permutation(np.flatnonzero(truth.cat.codes == label))
        if stroke:
            spots = spots[np.linalg.norm(points[spots] - points[spots[0]], axis=1).argsort()]
        codes[spots[: min(count, -(-len(spots) // 2))]] = label
    spoilt = rng.permutation(np.flatnonzero(codes >= 0))[: round(wrong * (codes >= 0).sum())]
    codes[spoilt] = (codes[spoilt] + rng.integers(1, n_labels, len(spoilt))) % n_labels
    return pd.Categorical.from_codes(codes, truth.cat.categories)


def pooled_components(adata):
    """20 principal components, alone and averaged over our graph as often as our fit pools."""
    logged = log_normalise(adata)
    sc.pp.pca(logged, 20, svd_solver="arpack")
    graph = adata.obsp["fsplbm_connectivities"].copy()
    graph.setdiag(1)
    pooled, average = logged.obsm["X_pca"], normalize(graph, "l1")
    for _ in range(adata.uns["fsplbm"]["pooling"]):
        pooled = average @ pooled
    return pooled


def section(name):
    results = {}
    for seed, adata in enumerate(islice(draws(name), N_DRAWS)):
        truth = adata.obs["annotation"]
        fit(adata, truth.nunique(), n_modules=1, n_jobs=1)
        unsteered, components = adata.obs["fsplbm_domain"], pooled_components(adata)
        for handout, options in HANDOUTS.items():
            adata.obs["known"] = known = handed_out(adata, np.random.default_rng(seed), **options)
            fit(adata, n_modules=1, known_key="known", n_jobs=1)
            rest = known.codes < 0
            forest = RandomForestClassifier(random_state=seed)
            forest.fit(components[~rest], known.codes[~rest])
            labels = adata.obs["fsplbm_domain"], forest.predict(components), unsteered
            results.setdefault(handout, []).append([ari(truth[rest], own[rest]) for own in labels])
        known = handed_out(adata, rng := np.random.default_rng(seed), stroke=True)
        dropped = rng.permutation(known.categories)[: len(known.categories) // 2]
        adata.obs["known"] = known = known.remove_categories(dropped)
        fit(adata, n_modules=1, known_key="known", find_others=True, n_jobs=1)
        results.setdefault(HALF, []).append([score(adata[known.codes < 0])])
    return {handout: np.mean(scores, axis=0) for handout, scores in results.items()}


def known_rows():
    results = for_sections(section)

    def row(handout, method, column):
        scores = {name: own[handout][column] for name, own in results.items()}
        return {"Labels": handout if column < 2 else "none", "Method": method, **by_group(scores)}

    yield row(next(iter(HANDOUTS)), "fsplbm, number given", 2)
    for handout in HANDOUTS:
        yield row(handout, "fsplbm", 0)
        yield row(handout, "random forest", 1)
    yield row(HALF, "fsplbm, `find_others`", 0)


def carried_over(labelled, new):
    both = anndata.concat([labelled, new], label="section", index_unique="-")
    both.obs["known"] = both.obs["annotation"].where(both.obs["section"] == "0")
    fit(both, known_key="known", library_key="section")
    fit(labelled, known_key="annotation")
    fsplbm.tl.predict(new, labelled)
    return score(both[both.obs["section"] == "1"]), score(new)


def main():
    publish("known", known_rows(), digits=3)
    pairs = islice(zip(draws("dlpfc_151673"), draws("dlpfc_151675"), strict=True), N_DRAWS)
    joint, predicted = np.mean([carried_over(*pair) for pair in pairs], axis=0)
    publish("steering", [{"Fitted together": joint, "Predicted": predicted}], digits=3)
