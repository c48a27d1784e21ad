import numpy as np
import pytest
from scipy.special import xlogy
from support import LAYOUTS, adjacency_of, lattice, refused

import fsplbm
from fsplbm import get, metrics


def test_module_genes_are_ranked_by_weight(result):
    table = get.module_genes(result, 1, n_genes=5)
    members = result.var.loc[result.var["fsplbm_module"] == "1", "fsplbm_weight"]
    assert list(table["gene"]) == list(members.nlargest(5).index)
    with pytest.raises(ValueError, match="no module 9"):
        get.module_genes(result, 9)


def test_distances_by_any_column(result):
    result.obs["half"] = ["top"] * 128 + ["bottom"] * 127 + [None]
    scores, table = result.obsm["fsplbm_scores"], get.domain_distances(result, "half")
    expected = np.linalg.norm(scores[:128].mean(axis=0) - scores[128:255].mean(axis=0))
    np.testing.assert_allclose(table, [[0, expected], [expected, 0]], atol=1e-5)


def test_the_papers_toy_example():
    memberships = [
        [0.3, 0.6, 0.01, 0.09],
        [0.5, 0.4, 0.09, 0.01],
        [0.01, 0.09, 0.3, 0.6],
        [0.09, 0.01, 0.5, 0.4],
    ]
    assert metrics.misclassification_rate([1, 1, 2, 2], memberships) == pytest.approx(0.1)


def test_misclassification_gives_every_class_a_cluster():
    # Both clusters prefer class 0, but the map must be onto.
    assert metrics.misclassification_rate([0, 0, 0, 0, 0, 1], [0, 0, 0, 1, 1, 1]) == pytest.approx(
        2 / 6
    )


@pytest.mark.parametrize("measure", [metrics.ari, metrics.nmi])
def test_agreement_skips_missing_labels(measure):
    assert measure(["a", "a", "b", "b", None], [5, 5, 2, 2, 5]) == 1
    assert measure([0, 0, 1, 1], [0, 1, 0, 1]) <= 0
    with pytest.raises(ValueError, match="differ in length"):
        measure([0, 1], [0])


def test_coherence_equals_the_textbook_formulas_over_indicators():
    graph = adjacency_of(lattice(8))[0]
    labels = (np.arange(64) // 22 + (np.random.default_rng(0).random(64) < 0.2)) % 3
    edges, centred = graph.toarray(), np.eye(3)[labels] - np.bincount(labels) / 64
    moran = 64 * np.trace(centred.T @ edges @ centred) / edges.sum() / (centred**2).sum()
    gaps = ((centred[:, None] - centred) ** 2).sum(axis=2)
    geary = 63 * (edges * gaps).sum() / 2 / edges.sum() / (centred**2).sum()
    for numbering in (labels, np.array([2, 0, 1])[labels]):
        assert metrics.morans_i(numbering, graph) == pytest.approx(moran)
        assert metrics.gearys_c(numbering, graph) == pytest.approx(geary)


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
