import dask.array as da
import numpy as np
import pytest
from scipy import sparse

from fsplbm._matrix import grouped
from fsplbm._workers import Workers


@pytest.mark.parametrize("waiting", [0, 10**6])
@pytest.mark.parametrize("n_groups", [1, 90])
def test_sums_over_many_blocks_are_those_of_numpy(n_groups, waiting, monkeypatch):
    monkeypatch.setattr(grouped, "_WAITING_ENTRIES", waiting)
    rng = np.random.default_rng(0)
    counts = rng.poisson(0.3, (600, 25)).astype(np.float32)
    groups = rng.integers(-1, n_groups, 600)
    counts[np.argmax(groups), 3] = np.nan
    blocks = da.from_array(counts, chunks=(100, 25)).map_blocks(sparse.csr_matrix)
    sums = grouped.summed_counts(blocks, groups, np.zeros(600, int), Workers()).counts
    expected = np.array([counts[groups == group].sum(axis=0) for group in range(n_groups)])
    np.testing.assert_array_equal(sums.toarray(), expected)
    assert sums.nnz == np.count_nonzero(expected)
