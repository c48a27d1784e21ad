"""Real sections beside the peers, a bare recipe and the last release, and a new process."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import scanpy as sc
from sklearn.cluster import MiniBatchKMeans
from sklearn.neighbors import kneighbors_graph

from . import peers
from .common import ROOT, fit, load_counts, log_normalise, median_seconds, publish, seconds
from .kidney import strip

# Each section's folder, and how often the peers are timed on it.
SECTIONS = {
    "dlpfc_151673": ("sections", 3),
    "slideseq_ovary_untreated": ("sections", 1),
    "xenium_pancreas": ("unlabelled", 1),
}
RESOLUTION = 0.4
PATIENCE = 180  # seconds
# A user's imports and file, without the benchmarks' own.
READ = (
    "import os, anndata; "
    "adata = anndata.read_h5ad(os.environ['FSPLBM_DATA'] + '/sections/dlpfc_151673.h5ad');"
)
CALL = "import fsplbm; fsplbm.tl.coclust(adata, progress=False)"
WARM = (
    f"{READ}{CALL}; import timeit, statistics; print(statistics.median(timeit.repeat("
    "lambda: fsplbm.tl.coclust(adata, progress=False), number=1, repeat=7)))"
)
RELEASE = "8444e1d"  # 0.2.0


def _peer(method, counts):
    with peers.silence():
        method(peers.prepared(counts), 0)(RESOLUTION)


def _seconds_within_patience(method, counts):
    """In a process of its own, so that it can be stopped. Infinite if it had to be."""
    process = multiprocessing.get_context("spawn").Process(target=_peer, args=(method, counts))
    elapsed = seconds(lambda: (process.start(), process.join(PATIENCE)))
    if process.is_alive():
        process.kill()
        return np.inf
    assert process.exitcode == 0
    return elapsed


def beside_peers():
    for name, (folder, repeats) in SECTIONS.items():
        counts = load_counts(name, folder)
        ours = median_seconds({0: partial(fit, counts.copy())}, 5)[0]
        row = {"Section": name, "Spots": f"{counts.n_obs:,}", "fsplbm, s": ours}
        methods = {"Means": peers.neighbourhood_means, "BANKSY": partial(peers.banksy_for, name)}
        for label, method in methods.items():
            if label == "BANKSY" and counts.n_obs > 100_000:
                own = _seconds_within_patience(method, counts)
            else:  # the first section's repeats also warm the peers up
                own = np.median([seconds(_peer, method, counts) for _ in range(repeats)])
            over, own = "over " * bool(own > PATIENCE), min(own, PATIENCE)
            row |= {
                f"{label}, s": f"{over}{own:.1f}",
                f"{label} ÷ fsplbm": f"{over}{own / ours:.1f}",
            }
        print(row, flush=True)
        yield row


def _python(code, folder=ROOT, **environment):
    """The package is imported from `folder`."""
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, cwd=folder, env=os.environ | environment, text=True)


def _bare_recipe(counts):
    adata = log_normalise(counts)
    sc.pp.pca(adata, 20, svd_solver="covariance_eigh")
    graph = kneighbors_graph(adata.obsm["spatial"], 9, include_self=True, n_jobs=-1)
    MiniBatchKMeans(10, random_state=0).fit(graph.astype(np.float32) @ adata.obsm["X_pca"] / 9)


def _beside_release():
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "fsplbm"], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        turns = [[float(_python(WARM, own)) for own in (ROOT, folder)] for _ in range(3)]
    return np.median(turns, axis=0)


def yardsticks():
    visium, xenium = load_counts("dlpfc_151673"), load_counts("xenium_pancreas", "unlabelled")
    tasks = {"ours": partial(fit, xenium.copy()), "bare": partial(_bare_recipe, xenium)}
    cases = [
        ("DLPFC 151673", visium, "fsplbm 0.2.0", _beside_release()),
        ("Xenium pancreas", xenium, "the bare recipe", median_seconds(tasks, 5).values()),
    ]
    for name, counts, yardstick, (ours, theirs) in cases:
        yield {
            "Section": name,
            "Seconds": ours,
            "A tenth of it, s": median_seconds({0: partial(fit, strip(counts, 0.1))}, 5)[0],
            "Beside": yardstick,
            "Its seconds": theirs,
            "Times as fast": theirs / ours,
        }


def start_up():
    with tempfile.TemporaryDirectory() as cache:
        run = partial(_python, READ + CALL, NUMBA_CACHE_DIR=cache)
        times = {"The first time ever, which compiles the kernels": seconds(run)}
        tasks = {
            "Afterwards": run,
            "Of which importing anndata and squidpy, and reading": partial(
                _python, READ + "import squidpy"
            ),
        }
        times |= median_seconds(tasks, 5)
    return [{"A new process, from import to result": k, "Seconds": v} for k, v in times.items()]


def main():
    publish("start-up", start_up())
    publish("yardsticks", yardsticks())
    publish("beside-peers", beside_peers())
