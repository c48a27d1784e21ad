"""Whether intervals cover, and whether confidence is the chance that a label recurs."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.optimize import linear_sum_assignment
from sklearn.feature_extraction.image import grid_to_graph

import fsplbm
from fsplbm._graph import Graph
from fsplbm._model.tissue import uncertainty
from fsplbm._workers import Workers

from . import forms
from .common import DOCS, SECTIONS, SOME_SECTIONS, draws, fit, for_sections, in_parallel, publish

EDGES = [0, 0.6, 0.7, 0.8, 0.9, 0.95, 1]


def covered(case, seed):
    """The share of intervals that hold what the module's score is on the case's true means."""
    adata = fsplbm.datasets.simulate(case, seed)
    fit(adata, 3, 3, n_jobs=1)
    values, truth = np.asarray(adata.X, float), adata.obs["true_domain"]
    expected = adata.uns["true_block_means"][:, adata.var["true_module"].cat.codes]
    # The scores are linear in the values, so regression finds the weights.
    design = np.column_stack([values, np.ones(len(values))])
    weights = np.linalg.lstsq(design, adata.obsm["fsplbm_scores"], rcond=None)[0]
    targets = expected @ weights[:-1] + weights[-1]
    meaning = pd.crosstab(adata.obs["fsplbm_domain"], truth).to_numpy().argmax(axis=1)
    table, target = fsplbm.get.blocks(adata), targets[meaning].ravel()
    return ((table["ci_low"] <= target) & (target <= table["ci_high"])).mean()


def covered_under_wide_noise(seed, side=48, n_bands=3):
    """Bands with a true mean of 0, under noise that is blurred to the width of a band."""
    noise = np.random.default_rng(seed).standard_normal((3 * side, 3 * side, 10))
    sigma = side / n_bands / np.sqrt(8 * np.log(2))  # from the full width at half maximum
    scores = gaussian_filter(noise, (sigma, sigma, 0))[side:-side, side:-side].reshape(side**2, -1)
    graph = Graph(sparse.csr_matrix(grid_to_graph(side, side, dtype=np.float32)), Workers())
    blocks = uncertainty.blocks(scores, np.arange(side**2) * n_bands // side**2, graph)
    return np.mean(np.abs(blocks.means) <= 1.96 * blocks.errors)


def halves(name):
    """z-scores between the two sides of each domain, with each side's own standard error."""
    adata = next(draws(name))
    fit(adata, n_jobs=1)
    labels, across = adata.obs["fsplbm_domain"].cat.codes.to_numpy(np.intp), adata.obsm["spatial"]
    middles = pd.Series(across[:, 0]).groupby(labels).transform("median")
    sides = 2 * labels + (across[:, 0] > middles).to_numpy()
    graph = Graph(adata.obsp["fsplbm_connectivities"], Workers())
    blocks = uncertainty.blocks(adata.obsm["fsplbm_scores"], sides, graph)
    large = 2 * np.flatnonzero(np.bincount(labels) >= 100)
    gaps = blocks.means[large] - blocks.means[large + 1]
    return (gaps / np.hypot(blocks.errors[large], blocks.errors[large + 1])).ravel()


def recurrences(name):
    """Each spot's confidence, and whether its label recurs on another draw and on a thinning."""
    first, *others = draws(name)
    thinned = forms.thinned(others.pop(), np.random.default_rng(0), share=0.8)[0]
    fit(first, n_jobs=1)
    tables = []
    for kind, other in [*(("another draw", other) for other in others), ("a thinning", thinned)]:
        fit(other, n_jobs=1)
        own, again = first.obs.align(other.obs["fsplbm_domain"], join="inner", axis=0)
        overlaps = pd.crosstab(again, own["fsplbm_domain"])
        rows, columns = linear_sum_assignment(overlaps, maximize=True)
        partners = dict(zip(overlaps.index[rows], overlaps.columns[columns], strict=True))
        recurs = again.astype(str).map(partners) == own["fsplbm_domain"].astype(str)
        table = {"confidence": own["fsplbm_confidence"], "recurs": recurs, "kind": kind}
        tables.append(pd.DataFrame(table).sample(2000, replace=True, random_state=0))
    return pd.concat(tables)


def calibration():
    spots = pd.concat(for_sections(recurrences, names=SECTIONS).values())
    spots["bin"] = pd.cut(spots["confidence"], EDGES)
    means = spots.groupby(["kind", "bin"], observed=True).mean()
    figure, ax = plt.subplots(figsize=(3.6, 3.4), layout="constrained")
    ax.plot([0.4, 1], [0.4, 1], color="0.8")
    for kind, own in means.groupby("kind"):
        ax.plot(own["confidence"], own["recurs"], "o-", label=kind)
    ax.set(xlabel="confidence", ylabel="share of labels that recur")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    figure.savefig(DOCS / "images" / "calibration.png", dpi=110)
    for interval, own in spots.groupby("bin", observed=True):
        yield {
            "Confidence": f"{interval.left:g} to {interval.right:g}",
            "Share of spots": len(own) / len(spots),
            "Mean confidence": own["confidence"].mean(),
            **own.groupby("kind")["recurs"].mean().add_prefix("Recurs on "),
        }


def main():
    rows = {
        f"Case {case}: coverage of 95% intervals": np.mean(
            in_parallel(covered, [(case, seed) for seed in range(30)])
        )
        for case in (1, 2, 3)
    }
    wide = [covered_under_wide_noise(seed) for seed in range(30)]
    rows["Noise as wide as a domain: coverage of 95% intervals"] = np.mean(wide)
    z = np.concatenate(list(for_sections(halves, names=SOME_SECTIONS).values()))
    rows["Two sides of a real domain: SD of their z-scores"] = z.std()
    publish("intervals", [{"": name, "Result": value} for name, value in rows.items()])
    publish("calibration", calibration())
