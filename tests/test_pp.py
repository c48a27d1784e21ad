import numpy as np
from scipy.special import xlogy
from support import LAYOUTS, refused

import fsplbm


@LAYOUTS
def test_deviance_equals_its_formula(adata, layout):
    with refused(adata, "raw counts"):
        fsplbm.pp.deviance_genes(adata)
    counts = adata.layers["counts"] // 12
    counts[:, 0] = counts[3] = 0
    adata.X = layout(counts)
    fsplbm.pp.deviance_genes(adata, 20)
    totals = counts.sum(axis=1, keepdims=True)
    expected = totals * counts.sum(axis=0) / counts.sum()
    deviance = 2 * sum(
        (xlogy(seen, seen) - xlogy(seen, mean)).sum(axis=0)
        for seen, mean in ((counts, expected), (totals - counts, totals - expected))
    )
    np.testing.assert_allclose(adata.var["binomial_deviance"], deviance, atol=1e-6)
    assert set(np.flatnonzero(adata.var["highly_variable"])) == set(np.argsort(-deviance)[:20])
