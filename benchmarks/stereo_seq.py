"""Reading a GEM file of 10⁸ rows, beside pyarrow's parsing of it."""

import multiprocessing
import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.csv

import fsplbm

from .common import publish, seconds

N_GENES, SIDE = 25_000, 13_000  # a tissue of 6.5 mm
ROWS_AT_ONCE = 2_000_000


def write_gem(path, n_rows, by_gene):
    """Gene by gene, as the vendor writes it, or in no order."""
    rng = np.random.default_rng(0)
    shares = np.cumsum(rng.lognormal(0, 2, N_GENES))
    names = pa.array([f"Gene{number}" for number in range(N_GENES)])
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none")
    with path.open("wb") as file:
        file.write(b"geneID\tx\ty\tMIDCount\n")
        for start in range(0, n_rows, ROWS_AT_ONCE):
            size = min(ROWS_AT_ONCE, n_rows - start)
            places = (start + np.arange(size)) / n_rows if by_gene else rng.random(size)
            genes = names.take(np.searchsorted(shares, places * shares[-1]))
            columns = [genes, *rng.integers(0, SIDE, (2, size)), rng.geometric(0.6, size)]
            pyarrow.csv.write_csv(pa.table(columns, list("gxyn")), file, options)
    return path


def parse(path):
    options = pyarrow.csv.ParseOptions(delimiter="\t")
    return seconds(pyarrow.csv.read_csv, path, parse_options=options)


def read(path, small):
    fsplbm.io.read(small)  # imports and kernels
    before, results = psutil.Process().memory_info().rss, []
    elapsed = seconds(lambda: results.append(fsplbm.io.read(path).X))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return elapsed, peak - before, results[0].data.nbytes + results[0].indices.nbytes


def alone(task, *arguments):
    """In a process of its own, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(task, *arguments).result()


def measure(n_rows, by_gene):
    with tempfile.TemporaryDirectory() as temporary:
        small = write_gem(Path(temporary) / "small.gem", 10_000, by_gene)
        path = write_gem(Path(temporary) / "large.gem", n_rows, by_gene)
        parsing = alone(parse, path)
        elapsed, extra, result = alone(read, path, small)
    return {
        "Rows": f"{n_rows:,}, {'by gene' if by_gene else 'shuffled'}",
        "Seconds": elapsed,
        "÷ pyarrow": elapsed / parsing,
        "Result, GB": result / 1e9,
        "Peak ÷ result": extra / result,
    }


def main():
    publish("stereo_seq", [measure(10**8, by_gene) for by_gene in (True, False)], digits=1)
