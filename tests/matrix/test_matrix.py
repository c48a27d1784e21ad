import numpy as np
import pytest
from scipy import sparse
from support import LAYOUTS, matrix_of

from fsplbm._matrix import read_columns, sources
from fsplbm._matrix.blocks import as_block


@pytest.fixture
def values(monkeypatch):
    monkeypatch.setattr(sources, "_FEWEST_ENTRIES", 300)  # several blocks
    values = np.random.default_rng(0).poisson(0.8, (101, 37)).astype(np.float32)
    values[5] = values[:, 3] = 0
    return values


@LAYOUTS
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [1, 8, 13, 24, 35])
def test_products_equal_numpy(values, layout, dtype, width):
    rng = np.random.default_rng(1)
    genes, spots = (rng.normal(size=(size, width)).astype(dtype) for size in (37, 101))
    for thin in (genes, spots):  # rows with no, one and two entries have paths of their own
        thin[::4], thin[1::4, :-1], thin[2::4, 2:] = 0, 0, 0
    matrix, close = matrix_of(values, layout, 2), {"atol": 2e3 * np.finfo(dtype).eps, "rtol": 0}
    np.testing.assert_allclose(matrix.dot(genes), values @ genes, **close)
    np.testing.assert_allclose(matrix.tdot(spots), values.T @ spots, **close)
    both = np.array([values, values**2])
    np.testing.assert_allclose(matrix.dot(genes, squares=True), both @ genes, **close)
    np.testing.assert_allclose(
        matrix.tdot(spots, squares=True), both.swapaxes(1, 2) @ spots, **close
    )


@LAYOUTS
def test_summaries_and_sums_equal_numpy(values, layout):
    groups = np.arange(101) % 3
    matrix = matrix_of(values, layout)
    summary = matrix.summarise()
    np.testing.assert_array_equal(summary.totals, values.sum(axis=1))
    np.testing.assert_array_equal(summary.n_nonzero, (values != 0).sum(axis=1))
    assert summary.are_counts
    by_group = matrix.summarise(groups)
    np.testing.assert_allclose(by_group.gene_totals, np.eye(3)[groups].T @ values)
    np.testing.assert_allclose(by_group.gene_squares, np.eye(3)[groups].T @ values**2)
    genes = np.arange(37) % 2 == 0
    np.testing.assert_allclose(matrix.sums(groups, genes), np.eye(3)[groups].T @ values[:, genes])
    assert not matrix_of(values / 3, layout).summarise().are_counts
    assert not matrix_of(-values, layout).summarise().are_counts


@LAYOUTS
def test_selecting_and_logging_compose(values, layout):
    mask, factors = np.arange(37) % 3 > 0, np.linspace(0.5, 2, 101)
    visible = np.arange(mask.sum()) % 4 > 0
    matrix = matrix_of(values, layout).select(mask).logged(factors).select(visible)
    expected = np.log1p(values * factors[:, None])[:, mask][:, visible]
    np.testing.assert_allclose(matrix.dot(np.eye(matrix.n_genes)), expected, atol=1e-6)
    np.testing.assert_allclose(matrix.tdot(np.eye(101)), expected.T, atol=1e-6)


@LAYOUTS
def test_read_columns(values, layout):
    genes, spots = np.array([7, 2]), np.array([0, 50, 100])
    np.testing.assert_array_equal(
        read_columns(layout(values), genes, spots), values[spots][:, genes]
    )


def test_repeated_sparse_entries_are_summed_without_touching_the_input():
    stored = sparse.csr_matrix(([1.0, 2.0, 4.0], [1, 0, 1], [0, 3]), shape=(1, 2))
    squares = matrix_of(stored, lambda x: x).dot(np.eye(2), squares=True)[1]
    np.testing.assert_array_equal(squares, [[4, 25]])
    np.testing.assert_array_equal(stored.indices, [1, 0, 1])


def test_rows_beyond_two_billion_nonzeros():
    # Zero-stride arrays stand in for the 30 GB that such a matrix takes.
    total = 2**31 + 6
    stored = sparse.csr_matrix((4, 1), dtype=np.float32)
    stored.data = np.broadcast_to(np.float32(2), (total,))
    stored.indices = np.broadcast_to(np.int64(0), (total,))
    stored.indptr = np.array([0, total - 3, total - 2, total - 1, total])
    block = as_block(stored, slice(1, 4))
    product = block.product(np.ones((1, 8), np.float32), transposed=False, squares=False)
    np.testing.assert_array_equal(product[0, :, 0], [2, 2, 2])
