import numpy as np
from support import LAYOUTS, matrix_of

from fsplbm._matrix import sources
from fsplbm._matrix.halving import Half


@LAYOUTS
def test_halves_are_independent_and_sum_to_the_whole_for_any_block(layout, monkeypatch):
    counts = np.random.default_rng(0).poisson([0.5, 4, 500], (4000, 3)).astype(np.float32)

    def half(first):
        return matrix_of(counts, layout).then(Half(first)).dot_each(np.eye(3, dtype=np.float32))[0]

    first = half(True)
    monkeypatch.setattr(sources, "_MOST_ENTRIES", 1000)
    second = half(False)
    np.testing.assert_allclose(first + second, counts, atol=1e-3)
    np.testing.assert_allclose(first.mean(axis=0), counts.mean(axis=0) / 2, rtol=0.08)
    assert all(abs(np.corrcoef(a, b)[0, 1]) < 0.06 for a, b in zip(first.T, second.T, strict=True))
