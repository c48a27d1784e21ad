"""Real sections fitted together and alone, and many sections against one of the same size."""

from functools import partial

import anndata
import numpy as np

from .common import GROUPS, draws, fit, in_parallel, median_seconds, publish, score
from .counts import simulate_counts

STUDIES = {
    "BaristaSeq": ["baristaseq_slice1", "baristaseq_slice3"],
    "DLPFC, both donors": GROUPS["DLPFC"],
    "ovaries": GROUPS["other"][-3:],
}


def study(name):
    scores = []
    for sections in zip(*map(draws, STUDIES[name]), strict=True):
        both = anndata.concat(sections, join="outer", label="section", index_unique="-")
        named = both.copy()
        fit(both, library_key="section", n_jobs=1)
        fit(named, library_key="section", batch_key="section", n_jobs=1)
        shared = anndata.concat([own[:0] for own in sections]).var_names
        for number, alone in enumerate(sections):
            narrow = alone[:, shared].copy()
            fit(alone, n_jobs=1)
            fit(narrow, n_jobs=1)
            joint = (own[own.obs["section"] == str(number)] for own in (both, named))
            scores.append([score(own) for own in (alone, narrow, *joint)])
    columns = "Alone", "Alone, on the shared genes", "Together", "With `batch_key`"
    return {"Study": name} | dict(zip(columns, np.mean(scores, axis=0), strict=True))


def many_sections():
    cells = partial(simulate_counts, n_genes=300, depth=55, layout="cells")
    one = cells(1_000_000)
    many = anndata.concat(
        [cells(5000, sample=i) for i in range(200)], label="section", index_unique="-"
    )
    cases = {"1 × 1,000,000": (one, {}), "200 × 5,000": (many, {"library_key": "section"})}
    times = median_seconds({k: partial(fit, a, **options) for k, (a, options) in cases.items()}, 3)
    for name, (adata, _) in cases.items():
        yield {
            "Sections × cells": name,
            "Seconds": times[name],
            "Domains, of 8": adata.uns["fsplbm"]["n_domains"],
            "ARI": score(adata, "true_domain"),
        }


def main():
    publish("together", in_parallel(study, [(name,) for name in reversed(STUDIES)]), digits=3)
    publish("many-sections", many_sections())
