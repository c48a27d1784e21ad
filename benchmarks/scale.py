"""Time and memory on up to ten million spots, with nothing given."""

import contextlib
import ctypes
import multiprocessing
import tempfile
import threading
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import anndata
import numpy as np
import psutil
import zarr

import fsplbm

from .common import fit, load_counts, median_seconds, publish, seconds
from .counts import simulate_counts
from .kidney import strip, tiled

CELLS = partial(simulate_counts, n_genes=300, depth=100, layout="cells")
BINS = partial(simulate_counts, n_genes=18_000, depth=20)
# Each is made at a share of its full size.
DATA = {
    "kidney, 8 µm bins": lambda share: strip(load_counts("visium_hd_kidney", "unlabelled"), share),
    "kidney, 2 µm bins, twice": tiled,
    "simulated cells": lambda share: CELLS(round(share * 1_000_000)),
    "simulated bins": lambda share: BINS(round(share * 10_000_000)),
}
CLUSTER = "lazy zarr, two worker processes"
LARGE_CHUNKS = "the same, in chunks of 20,000"


def _in_large_chunks(path):
    adata = READERS["lazy zarr"](path)
    stored = zarr.open(path.with_suffix(".zarr"), mode="r")["X"]
    adata.X = anndata.experimental.read_elem_lazy(stored, chunks=(20_000, -1))
    return adata


READERS = {
    "in memory": anndata.read_h5ad,
    "backed h5ad": partial(anndata.read_h5ad, backed="r"),
    "lazy zarr": lambda path: anndata.experimental.read_lazy(path.with_suffix(".zarr")),
}
ON_WORKERS = {CLUSTER: READERS["lazy zarr"], LARGE_CHUNKS: _in_large_chunks}


def _measure(path, reader):
    fit(CELLS(50_000))  # imports and kernels
    fit(BINS(60_000))
    if reader in READERS:
        return _watched_fit(path, reader)
    from dask.distributed import Client

    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        client.run(_import_package)
        return _watched_fit(path, reader)


def _import_package():
    assert fsplbm.tl


def _watched_fit(path, reader):
    adata = (READERS | ON_WORKERS)[reader](path)
    _release_free_memory()
    process, done = psutil.Process(), threading.Event()
    readings = [process.memory_info().rss]

    def watch():
        while not done.wait(0.01):
            readings.append(process.memory_info().rss)

    threading.Thread(target=watch).start()
    try:
        elapsed = seconds(fit, adata)
    finally:
        done.set()
    record = adata.uns["fsplbm"]
    row = {"Seconds": elapsed}
    if reader == "in memory":
        thin = np.ones((adata.n_vars, 20), np.float32)
        row["÷ SciPy product"] = elapsed / median_seconds({0: lambda: adata.X @ thin}, 3)[0]
    extra = max(readings) - readings[0]
    row |= {"Extra GB": extra / 1e9, "Extra bytes a spot": round(extra / adata.n_obs)}
    row |= {"Passes": record["n_passes"], "Domains": record["n_domains"], "ARI": np.nan}
    if "true_domain" in adata.obs:
        labels = (np.asarray(adata.obs[name]) for name in ("true_domain", "fsplbm_domain"))
        row["ARI"] = fsplbm.metrics.ari(*labels)
    return row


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
    for name, make in DATA.items():
        for share in (0.1, 1.0):
            row = {"Data": name, **save(make(share), path)} | measure(path)
            print(row, flush=True)
            yield row


def streaming(path):
    cases = {
        (60_000, 4000): [*READERS, CLUSTER],
        (200_000, 100): ON_WORKERS,
        (2_000_000, 100): [LARGE_CHUNKS],
    }
    for (n_spots, depth), readers in cases.items():
        adata = simulate_counts(n_spots, 18_000, depth=depth)
        row = save(adata, path)
        adata.write_zarr(path.with_suffix(".zarr"))
        del adata
        for reader in readers:
            run = measure(path, reader)
            yield {"Read as": reader, **row} | {
                name: run[name] for name in ("Seconds", "Extra GB", "Passes", "ARI")
            }


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "section.h5ad"
        publish("scale", growth(path))
        publish("streaming", streaming(path))
