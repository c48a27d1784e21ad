"""Seeds, threads, processes, interruption and progress."""

import os
import random
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pytest
from support import assert_same_as_clean, fit, refused, small_tissue
from threadpoolctl import threadpool_info

import fsplbm
from benchmarks.counts import simulate_counts
from fsplbm import _workers
from fsplbm._matrix import blocks, sources


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True, **options
    )


def test_results_do_not_depend_on_the_thread_count(flavor, monkeypatch):
    monkeypatch.setattr(sources, "_FEWEST_ENTRIES", 5000)
    monkeypatch.setattr(_workers, "_ROWS_PER_TASK", 100)
    adata = simulate_counts(900, 200, depth=200, layout="cells", n_domains=4)
    adata.X.data = np.log1p(adata.X.data)
    first, second = (fit(adata.copy(), flavor, 4, 4, n_jobs=count) for count in (1, 3))
    for name in ("fsplbm_posterior", "fsplbm_scores"):
        np.testing.assert_array_equal(first.obsm[name], second.obsm[name])


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_n_jobs_is_honoured(adata, monkeypatch, n_jobs):
    monkeypatch.setattr(sources, "_FEWEST_ENTRIES", 5000)
    product, seen = blocks.DenseBlock.product, set()

    def spy(*args, **kwargs):
        seen.add(threading.get_ident())
        return product(*args, **kwargs)

    monkeypatch.setattr(blocks.DenseBlock, "product", spy)
    fit(adata, "tissue", n_jobs=n_jobs)
    assert len(seen) == n_jobs


def test_fits_from_threads_leave_global_state_alone(adata, flavor):
    fit(adata, flavor)  # loads every library first

    def state():
        return random.getstate(), str(np.random.get_state()), threadpool_info()  # noqa: NPY002

    before = state()
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: fit(small_tissue(), flavor), range(3)))
    fit(adata, flavor, random_state=None)
    assert state() == before
    for result in results:
        assert_same_as_clean(result, flavor)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
def test_other_processes_give_the_same(backend):
    flavors = ["tissue", "paper"]
    jobs = (joblib.delayed(fit)(small_tissue(), flavor) for flavor in flavors)
    for flavor, result in zip(flavors, joblib.Parallel(2, backend=backend)(jobs), strict=True):
        assert_same_as_clean(result, flavor)


def test_an_install_with_nowhere_to_cache(tmp_path):
    # Files in the way of the cache folders stop even root from writing there.
    package = shutil.copytree(
        Path(fsplbm.__file__).parent,
        tmp_path / "fsplbm",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for marker in package.rglob("__init__.py"):
        marker.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    code = (
        "import fsplbm; a = fsplbm.datasets.simulate(4, n_spots=256);"
        "print(fsplbm.__file__, fsplbm.FSpLBM(beta=0).fit(a.X).n_domains_)"
    )
    assert python(code, cwd=tmp_path, env=environment).stdout.split() == [
        str(package / "__init__.py"),
        "3",
    ]
    assert not list(tmp_path.rglob("*.nbi"))


def test_a_dask_array_fits_before_distributed_is_loaded():
    code = (
        "import dask.array, fsplbm; a = fsplbm.datasets.simulate(4, n_spots=256);"
        "print(fsplbm.FSpLBM(beta=0).fit(dask.array.from_array(a.X, (100, -1))).n_domains_)"
    )
    assert python(code).stdout.split() == ["3"]


def test_tasks_may_start_tasks():
    with _workers.start_workers(2) as workers:
        sums = workers.map(lambda count: sum(workers.map(abs, range(count))), range(20))
        assert list(sums) == [sum(range(count)) for count in range(20)]


def test_importing_loads_no_heavy_library():
    loaded = python("import sys, fsplbm; print(*sys.modules)").stdout.split()
    assert "fsplbm" in loaded
    assert not {"numba", "scanpy", "squidpy", "sklearn", "matplotlib"} & set(loaded)


@pytest.mark.parametrize("after_passes", [1, 12])
def test_an_interrupt_leaves_no_trace(adata, flavor, monkeypatch, after_passes):
    monkeypatch.setattr(sources, "_FEWEST_ENTRIES", 5000)
    count_pass = _workers.Workers.count_pass

    def interrupt(self):
        count_pass(self)
        if self.n_passes > after_passes:
            raise KeyboardInterrupt

    monkeypatch.setattr(_workers.Workers, "count_pass", interrupt)
    with refused(adata, None, KeyboardInterrupt):
        fit(adata, flavor, n_jobs=2)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("fsplbm")]


def test_the_progress_bar_can_be_turned_off(adata, flavor, monkeypatch, capsys):
    monkeypatch.setattr(_workers, "_SECONDS_BEFORE_BAR", 0)
    fit(adata, flavor, progress=True)
    assert "5/5" in capsys.readouterr().err
    fit(adata, flavor, progress=False)
    assert capsys.readouterr().err == ""
