"""The default call on whole real sections, and beside BANKSY on draws of them."""

from itertools import combinations

import numpy as np
import pandas as pd

from . import charter, peers
from .common import (
    SEEDS,
    agreement,
    by_group,
    draws,
    fit,
    for_sections,
    load_counts,
    n_annotated,
    publish,
    score,
    span,
)


def section(name):
    wholes, drawn = [load_counts(name) for _ in SEEDS], list(draws(name))
    given = []
    for seed, whole, part in zip(SEEDS, wholes, drawn, strict=True):
        fit(whole, random_state=seed, n_jobs=1)
        fit(part, n_annotated(part), n_jobs=1)
        given.append(score(part))
        fit(part, n_jobs=1)
    pairs = [(a.obs["fsplbm_domain"], b.obs["fsplbm_domain"]) for a, b in combinations(drawn, 2)]
    return {
        "Section": name,
        "Labels": n_annotated(wholes[0]),
        "Domains": span([adata.uns["fsplbm"]["n_domains"] for adata in wholes]),
        "ARI": np.mean([score(adata) for adata in wholes]),
        "Draws": np.mean([score(adata) for adata in drawn]),
        "Draws, number given": np.mean(given),
        "Draws agree": np.mean([agreement(*pair) for pair in pairs]),
    }


def main():
    table = pd.DataFrame(for_sections(section)).T.infer_objects()
    banksy = pd.read_csv(peers.SCORES).groupby("section").mean()
    table.insert(6, "BANKSY", banksy["refined"])
    table.insert(7, "CellCharter", pd.read_csv(charter.SCORES, index_col="section")["ari"])
    publish("sections", table)
    rows = {
        "**fsplbm, whole sections, nothing given**": table["ARI"],
        "fsplbm, draws, nothing given": table["Draws"],
        "fsplbm, draws, number given": table["Draws, number given"],
        "BANKSY, draws, number given": banksy["plain"],
        "BANKSY with label refinement, draws, number given": banksy["refined"],
        "CellCharter, one draw, number given": table["CellCharter"],
    }
    publish("accuracy", [{"": name, **by_group(own)} for name, own in rows.items()], digits=3)
