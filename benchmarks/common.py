"""Shared by the benchmarks: the real sections, the protocol, timing, and writing tables."""

import os
import re
import time
import warnings
from functools import lru_cache
from pathlib import Path

import anndata
import joblib
import numpy as np
import pandas as pd

import fsplbm
from fsplbm.tl._gene_sets import read_gene_sets

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
GROUPS = {
    "DLPFC": ["dlpfc_151673", "dlpfc_151675", "dlpfc_151510"],
    "imaging": [
        "starmap_visual_cortex",
        "starmap_mpfc_BZ5",
        "osmfish_sscortex",
        "baristaseq_slice1",
        "baristaseq_slice3",
        "merfish_hypothalamus_09",
        "merfish_hypothalamus_04_recovered",
    ],
    "other": [
        "mob_st_rep12",
        "her2st_H1",
        "her2st_B1",
        "st_pdac_A",
        "visium_adt_lymph_node_D1",
        "slideseq_ovary_untreated",
        "slideseq_ovary_0h",
        "slideseq_ovary_8h",
    ],
}
SECTIONS = [name for names in GROUPS.values() for name in names]
SEEDS = range(5)
# One or two of each kind of array and panel, for the benchmarks that fit many variants.
SOME_SECTIONS = [*GROUPS["DLPFC"], *GROUPS["imaging"][:4], "merfish_hypothalamus_09"]


def load_counts(name, folder="sections"):
    """A real section without genes seen in fewer than 10 spots, and without empty spots."""
    return _read(name, folder).copy()


@lru_cache(3)
def _read(name, folder):
    if "FSPLBM_DATA" not in os.environ:
        raise SystemExit("Set FSPLBM_DATA to the folder with the sections; see data/README.md.")
    adata = anndata.read_h5ad(Path(os.environ["FSPLBM_DATA"]) / folder / f"{name}.h5ad")
    adata = adata[:, np.ravel((adata.X > 0).sum(axis=0)) >= 10]
    return adata[np.ravel(adata.X.sum(axis=1)) > 0].copy()


def go_terms():
    folder = Path(os.environ["FSPLBM_DATA"]) / "genesets"
    return read_gene_sets(folder / "GO_Biological_Process_2021.gmt")


def draw(adata, seed):
    """Nine tenths of the spots, shuffled: what another quality filter might have left."""
    order = np.random.default_rng(seed).permutation(adata.n_obs)
    return adata[order[: int(0.9 * adata.n_obs)]].copy()


def draws(name):
    return (draw(load_counts(name), seed) for seed in SEEDS)


def log_normalise(adata):
    import scanpy as sc

    adata = adata.copy()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata


def n_annotated(adata):
    return adata.obs["annotation"].nunique()


def fit(adata, *counts, **options):
    """Fit in place, quietly, and return the record."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fsplbm.tl.coclust(adata, *counts, progress=False, **options)
    return adata.uns[options.get("key_added", "fsplbm")]


def score(adata, truth="annotation", key="fsplbm"):
    return fsplbm.metrics.ari(adata.obs[truth], adata.obs[f"{key}_domain"])


def agreement(one, other):
    """The ARI of two labellings, on the spots or genes that both label."""
    return fsplbm.metrics.ari(*one.align(other, join="inner"))


def span(values):
    return f"{min(values)}" if min(values) == max(values) else f"{min(values)}–{max(values)}"


def by_group(per_section):
    return {
        group: np.mean([per_section[name] for name in names]) for group, names in GROUPS.items()
    }


def in_parallel(function, cases):
    """For accuracy only: timings are taken one at a time."""
    jobs = (joblib.delayed(function)(*case) for case in cases)
    return joblib.Parallel(n_jobs=-1, batch_size=1)(jobs)


def for_sections(function, *arguments, names=SECTIONS):
    return dict(zip(names, in_parallel(function, [(n, *arguments) for n in names]), strict=True))


def seconds(task, *arguments, **options):
    start = time.perf_counter()
    task(*arguments, **options)
    return time.perf_counter() - start


def median_seconds(tasks, repeats):
    """Warm medians. The tasks take turns, so that a drifting machine affects all alike."""
    times = {name: [] for name in tasks}
    for _ in range(repeats + 1):
        for name, task in tasks.items():
            times[name].append(seconds(task))
    return {name: float(np.median(values[1:])) for name, values in times.items()}


def publish(name, rows, digits=2):
    """Replace the table between `<!-- name -->` and `<!-- end -->`, wherever in docs/ it stands."""
    table = pd.DataFrame(rows).map(lambda cell: _text(cell, digits))
    text = table.to_markdown(index=False, disable_numparse=True)
    print(f"\n{name}\n{text}", flush=True)
    marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in DOCS.glob("*.md"):
        updated, count = marked.subn(lambda m: f"{m[1]}\n{text}\n\n{m[2]}", page.read_text("utf-8"))
        if count:
            page.write_text(updated, "utf-8")
            return
    raise LookupError(f"No page in docs/ has a place for the table {name!r}.")


def _text(cell, digits):
    if isinstance(cell, float | np.floating):
        return "" if np.isnan(cell) else f"{cell:.{digits}f}"
    return str(cell)
