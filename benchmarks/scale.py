"""Time and memory on up to a million spots, with nothing given."""

import contextlib
import ctypes
import multiprocessing
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import psutil

import fsplbm

from .common import DOCS, fit, median_seconds, publish, score
from .counts import simulate_counts

CELLS = partial(simulate_counts, n_genes=300, depth=100, layout="cells")
BINS = partial(simulate_counts, n_genes=18_000, depth=310)
SIZES = {
    "cells": (CELLS, (100_000, 300_000, 1_000_000)),
    "bins": (BINS, (50_000, 150_000, 500_000)),
}
READERS = {
    "in memory": anndata.read_h5ad,
    "backed h5ad": partial(anndata.read_h5ad, backed="r"),
    "lazy zarr": lambda path: anndata.experimental.read_lazy(path.with_suffix(".zarr")),
}


def _measure(path, reader):
    fit(CELLS(50_000))  # imports and kernels
    adata = READERS[reader](path)
    _release_free_memory()
    process, done = psutil.Process(), threading.Event()
    readings = [process.memory_info().rss]

    def watch():
        while not done.wait(0.01):
            readings.append(process.memory_info().rss)

    threading.Thread(target=watch).start()
    start = time.perf_counter()
    try:
        record = fit(adata)
    finally:
        done.set()
    seconds = time.perf_counter() - start
    truth, found = (np.asarray(adata.obs[name]) for name in ("true_domain", "fsplbm_domain"))
    return {
        "Seconds": seconds,
        "Extra GB": (max(readings) - readings[0]) / 1e9,
        "Passes": record["n_passes"],
        "Domains": record["n_domains"],
        "ARI": fsplbm.metrics.ari(truth, found),
    }


def _release_free_memory():
    """Or the fit could reuse what the warm-up freed, and seem to need less."""
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)


def measure(path, reader="in memory"):
    """One warm fit in a process of its own, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, path, reader).result()


def save(adata, path):
    adata.write_h5ad(path)
    return {
        "Spots": f"{adata.n_obs:,}",
        "Matrix GB": (adata.X.data.nbytes + adata.X.indices.nbytes) / 1e9,
    }


def growth(path):
    for kind, (simulate, sizes) in SIZES.items():
        for size in sizes:
            adata = simulate(size)
            row = {"Data": f"{kind} × {adata.n_vars:,} genes", **save(adata, path)}
            del adata
            runs = sorted((measure(path) for _ in range(3)), key=lambda run: run["Seconds"])
            yield row | runs[1]


def threads():
    for kind, (simulate, sizes) in SIZES.items():
        adata = simulate(sizes[-1])
        tasks = {jobs: partial(fit, adata, n_jobs=jobs, key_added=f"on_{jobs}") for jobs in (1, 2)}
        seconds = median_seconds(tasks, 5)
        start = time.perf_counter()
        fsplbm.pl.spatial(adata, key="on_2", show=False).figure.canvas.draw()
        yield {
            "Data": f"{adata.n_obs:,} {kind}",
            "1 thread, s": seconds[1],
            "2 threads, s": seconds[2],
            "Ratio": seconds[1] / seconds[2],
            "ARI between them": score(adata, "on_1_domain", "on_2"),
            "Drawing the map, s": time.perf_counter() - start,
        }
        plt.close()


def streaming(path):
    adata = simulate_counts(60_000, 18_000, depth=4000)
    row = save(adata, path)
    adata.write_zarr(path.with_suffix(".zarr"))
    del adata
    for reader in READERS:
        run = measure(path, reader)
        yield {"Read as": reader, **row} | {
            name: run[name] for name in ("Extra GB", "Domains", "ARI")
        }


def plot(table):
    figure, axes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    for ax, column in zip(axes, ("Seconds", "Extra GB"), strict=True):
        for name, part in table.groupby("Data"):
            ax.plot(
                part["Spots"].str.replace(",", "").astype(int) / 1e6, part[column], "o-", label=name
            )
        ax.set(xlabel="million spots", ylabel=column.lower().replace("gb", "memory, GB"))
        ax.set(xlim=0, ylim=0)
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].legend(frameon=False)
    figure.savefig(DOCS / "images" / "scaling.png", dpi=110)


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "section.h5ad"
        table = pd.DataFrame(growth(path))
        publish("scale", table)
        plot(table)
        publish("streaming", streaming(path))
    publish("threads", threads())
