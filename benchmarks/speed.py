"""One slide beside the peers, the paper flavor's kernels, and start-up."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np
from scipy import sparse
from scipy.special import softmax

import fsplbm
from fsplbm._matrix import Matrix, open_source
from fsplbm._model.paper.vem import Data, Model
from fsplbm._workers import start_workers

from . import peers
from .common import fit, load, median_seconds, publish
from .counts import simulate_counts

FIRST_CALL = """
import time, fsplbm, squidpy
adata = fsplbm.datasets.simulate(n_spots=2000)
adata.X = __import__("scipy.sparse").sparse.csr_matrix(adata.X)
start = time.perf_counter()
fsplbm.tl.coclust(adata, progress=False)
print(time.perf_counter() - start)
"""


def slide():
    adata = load("dlpfc_151673")
    tasks = {
        "fsplbm, 7 domains given": partial(fit, adata, 7),
        "fsplbm, nothing given": partial(fit, adata),
    }
    with peers.silence():
        subset = peers.prepared("dlpfc_151673", "dispersion")
        for name, method in peers.METHODS.items():
            prepare = partial(method, subset, 0, count=7, visium=True)
            resolution = peers.search(prepare(), 7)[0]
            tasks[name] = lambda prepare=prepare, resolution=resolution: prepare()(resolution)
        seconds = median_seconds(tasks, 5)
    given, free = list(seconds.values())[:2]
    for name, own in seconds.items():
        yield {"Method": name, "Seconds": own, "÷ given": own / given, "÷ free": own / free}


def numpy_iteration(matrix, squares, transposed, rows, columns):
    """One VEM iteration in NumPy and SciPy. X² and both transposes are made beforehand, untimed."""

    def e_step(sums, own, other):
        counts = np.outer(own.sum(axis=0), other.sum(axis=0))
        means = own.T @ sums[0] / counts
        variances = own.T @ sums[1] / counts - means**2
        evidence = sums[0] @ (means / variances).T - sums[1] @ (0.5 / variances).T
        evidence -= (np.log(variances) + means**2 / variances) @ other.sum(axis=0) / 2
        return softmax(evidence + np.log(own.mean(axis=0)), axis=1)

    rows = e_step([matrix @ columns, squares @ columns], rows, columns)
    return rows, e_step([part @ rows for part in transposed], columns, rows)


def paper_flavor():
    adata = fsplbm.datasets.simulate()
    call = partial(fit, adata, flavor="paper", max_domains=10, max_modules=10)
    seconds = median_seconds({"ours": call, "other": partial(call, selection="icl")}, 3)
    yield "Fusion, against the exhaustive ICL search (Case 1, bounds of 10)", seconds

    matrix = simulate_counts(100_000, 2000, depth=230).X
    matrix.data = np.log1p(matrix.data)
    wide = matrix.astype(np.float64)
    squares = wide.power(2)
    rng = np.random.default_rng(0)
    rows, columns = (rng.dirichlet(np.ones(10), size) for size in matrix.shape)
    layouts = [(wide.T, squares.T), (wide.T.tocsr(), squares.T.tocsr())]

    def theirs(transposed, count):
        memberships = rows, columns
        for _ in range(count):
            memberships = numpy_iteration(wide, squares, transposed, *memberships)

    def ours(count):
        with start_workers(None) as workers:
            product = Matrix(open_source(matrix, workers))
            model = Model(Data(product, moments), rows, columns)
            start = time.perf_counter()
            for _ in range(count):
                model.update_rows()
                model.update_columns()
            return time.perf_counter() - start

    with start_workers(None) as workers:
        moments = Matrix(open_source(matrix, workers)).moments(np.zeros(len(rows), np.intp))
    for count, name in ((10, "mean of the first ten"), (1, "the first, with all labels in doubt")):
        others = median_seconds({i: partial(theirs, t, count) for i, t in enumerate(layouts)}, 3)
        seconds = {
            "ours": np.median([ours(count) for _ in range(3)]),
            "other": min(others.values()),
        }
        yield (
            f"A VEM iteration, against NumPy and SciPy: {name}",
            {k: v / count for k, v in seconds.items()},
        )


def start_up():
    def python(code, **environment):
        command = [sys.executable, "-c", code]
        return subprocess.check_output(command, env=os.environ | environment, text=True)

    names = ("fsplbm", "anndata", "squidpy")
    seconds = median_seconds({name: partial(python, f"import {name}") for name in names}, 3)
    for name in names:
        yield {"Step": f"start Python and `import {name}`", "Seconds": seconds[name]}
    with tempfile.TemporaryDirectory() as cache:
        for step in ("first call ever, which compiles", "first call in the next process"):
            yield {"Step": step, "Seconds": float(python(FIRST_CALL, NUMBA_CACHE_DIR=cache))}


def one_pass():
    matrix = sparse.csr_matrix(simulate_counts(200_000, 18_000, depth=310).X)
    rng = np.random.default_rng(0)
    genes, spots = (rng.random((size, 24), np.float32) for size in matrix.shape[::-1])
    with start_workers(1) as workers:
        ours = Matrix(open_source(matrix, workers))
        tasks = {
            "read the values and indices once": lambda: (matrix.data.max(), matrix.indices.max()),
            "`X @ M`": partial(ours.dot, genes),
            "`X.T @ M`": partial(ours.tdot, spots),
            "`X @ M` in SciPy": lambda: matrix @ genes,
        }
        seconds = median_seconds(tasks, 5)
    reading = next(iter(seconds.values()))
    for name, own in seconds.items():
        yield {"One thread": name, "Seconds": own, "÷ reading": own / reading}


def paper_rows():
    return (
        {
            "Comparison": name,
            "Ours, s": seconds["ours"],
            "Other, s": seconds["other"],
            "Ratio": f"{seconds['other'] / seconds['ours']:.1f}",
        }
        for name, seconds in paper_flavor()
    )


def main():
    publish("slide", slide())
    publish("paper-speed", paper_rows(), digits=3)
    publish("start-up", start_up())
    publish("pass", one_pass(), digits=3)
