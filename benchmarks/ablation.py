"""What each part of the tissue flavor earns, by switching it off."""

from contextlib import ExitStack
from itertools import product
from unittest import mock

import numpy as np
import scanpy as sc

from fsplbm._model.tissue import components, domain_path, domains, mixture, module_path

from .common import SECTIONS, SEEDS, by_group, fit, in_parallel, load, n_annotated, publish, score


def _shared_cost(model):
    sizes = model.sizes
    return model.separations() * np.outer(sizes, sizes) / (sizes[:, None] + sizes) / sizes.sum()


# Each variant is options for the call, and attributes to replace.
VARIANTS = {
    "nothing (the default)": ({}, []),
    "loadings and spot effects (paper flavor)": ({"flavor": "paper", "n_modules": 10}, []),
    "space (`beta=0`)": ({"beta": 0}, []),
    "pooling (`pooling=0`)": ({"pooling": 0}, []),
    "pooling depth from the data (`pooling=2`)": ({"pooling": 2}, []),
    'fusion (`selection="icl"`)': ({"selection": "icl"}, []),
    "re-estimating modules (`max_iter=1`)": ({"max_iter": 1}, []),
    "gene weights in the start": (
        {},
        [(components, "_gene_weights", lambda matrix, _: np.ones(matrix.n_genes))],
    ),
    "outlier handling in the start": (
        {},
        [(domain_path, "despike", lambda _, scores: scores), (domain_path, "_FEWEST_SPOTS", 0)],
    ),
    "the covariance prior": ({}, [(mixture, "_PRIOR_SPOTS", 0)]),
    "the pair's share of the fusion cost": ({}, [(domain_path, "fusion_costs", _shared_cost)]),
    "evening out gene profiles": ({}, [(module_path, "_evened", lambda profiles: profiles)]),
    "strays": ({}, [(domains, "_NOTABLE_EXCESS", np.inf)]),
}


def run(variant, name):
    options, patches = VARIANTS[variant]
    adata = load(name)
    if options.get("flavor") == "paper":  # on all genes it would only sort them by abundance
        sc.pp.highly_variable_genes(adata, n_top_genes=min(500, adata.n_vars))
    with ExitStack() as stack:
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        scores = []
        for seed in SEEDS:
            fit(adata, n_annotated(adata), random_state=seed, n_jobs=1, **options)
            scores.append(score(adata))
    return np.mean(scores)


def main():
    rows = []
    for variant in VARIANTS:
        scores = dict(zip(SECTIONS, in_parallel(run, product([variant], SECTIONS)), strict=True))
        rows.append({"Without": variant, **by_group(scores)})
    publish("ablation", rows, digits=3)
