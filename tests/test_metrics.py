import numpy as np
import pytest
from support import adjacency_of, lattice

from fsplbm import metrics


def test_measures_of_nothing_are_nan():
    nothing, graph = [None] * 9, adjacency_of(lattice(3))[0]
    for measure, arguments in (
        (metrics.ari, (range(9), nothing)),
        (metrics.nmi, (range(9), nothing)),
        (metrics.misclassification_rate, (range(9), nothing)),
        (metrics.misclassification_rate, (range(9), np.zeros((9, 0)))),
        (metrics.morans_i, (nothing, graph)),
        (metrics.gearys_c, (nothing, graph)),
    ):
        with pytest.warns(UserWarning, match="is NaN"):
            assert np.isnan(measure(*arguments))


def test_misclassification_skips_spots_without_a_posterior():
    posterior = [[0, 0], [1, 0], [0.5, 0.5], [0, 1], [0, 1]]
    truth = ["a", "a", "b", None, "b"]
    assert metrics.misclassification_rate(truth, posterior) == pytest.approx(0.5 / 3)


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
