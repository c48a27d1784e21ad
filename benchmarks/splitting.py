"""`split` on published regions, alone and merged in pairs, and on simulated hidden parts."""

import warnings
from itertools import pairwise

import numpy as np

import fsplbm

from .common import fit, load_counts, publish, score, span
from .counts import simulate_counts, with_hidden_parts

LAYERS = {
    "dlpfc_151673": ["L1", "L2", "L3", "L4", "L5", "L6", "WM"],
    "dlpfc_151675": ["L1", "L2", "L3", "L4", "L5", "L6", "WM"],
    "baristaseq_slice3": [f"VISp_{layer}" for layer in ("I", "II/III", "IV", "V", "VI", "wm")],
    "starmap_visual_cortex": ["L1", "L2/3", "L4", "L5", "L6", "cc", "HPC"],
}


def parts(adata, domain):
    """The spots of `domain`, after its split."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fsplbm.tl.split(adata, domain, copy=True)[adata.obs["fsplbm_domain"] == domain]


def count(spots):
    return spots.obs["fsplbm_domain"].nunique()


def real_rows():
    for name, layers in LAYERS.items():
        fit(adata := load_counts(name), n_modules=1, known_key="annotation")
        merged = (fsplbm.tl.merge(adata, pair, "both", copy=True) for pair in pairwise(layers))
        pairs = [parts(own, "both") for own in merged]
        cut = [layer for layer in layers if count(parts(adata, layer)) > 1]
        yield {
            "Section": name,
            "Pairs that were split": f"{sum(count(own) > 1 for own in pairs)} of {len(pairs)}",
            "ARI with the two layers": " ".join(f"{score(own):.2f}" for own in pairs),
            "Single layers that were split": ", ".join(cut) or "none",
        }


def simulated(seed):
    """The ARI and the number of the hidden parts, and how many uniform domains are split."""
    adata = simulate_counts(4000, 1000, depth=1000, n_domains=4, seed=seed)
    adata = with_hidden_parts(adata, "0", np.random.default_rng(seed))
    fit(adata, n_modules=1, known_key="true_domain")
    hidden = parts(adata, "0")
    return score(hidden, "true_part"), count(hidden), sum(count(parts(adata, d)) > 1 for d in "123")


def main():
    publish("split layers", real_rows())
    scores, n_parts, n_split = zip(*map(simulated, range(5)), strict=True)
    row = {
        "Parts found": span(n_parts),
        "Mean ARI": np.mean(scores),
        "Uniform domains that were split": f"{sum(n_split)} of {3 * len(n_split)}",
    }
    publish("split simulated", [row], digits=3)
