import numpy as np
from scipy import sparse

from fsplbm._genes.set_tests import level_strata, overlap_test, ranked_test, with_support


def abundant_module_and_sets(rng, n_sets, size):
    """Both favour the abundant genes, and are otherwise unrelated."""
    levels = np.sort(rng.lognormal(0, 1, 2000))[::-1]
    weights = (rng.random(2000) < levels / 10) * rng.beta(1, 4, 2000)
    sets = rng.random((n_sets, 2000)) < size * levels / levels.sum()
    return sparse.csr_array(sets.astype(int)), weights, level_strata(levels)


def test_the_tail_is_that_of_random_genes_of_the_same_strata():
    rng = np.random.default_rng(0)
    sets, weights, strata = abundant_module_and_sets(rng, 400, 30)
    p_values = ranked_test(sets, weights, strata)[1]
    for best in np.argsort(p_values)[[1, 10, 60]]:
        genes = sets[[best]].indices
        sums = sum(rng.choice(weights[strata == strata[gene]], 100_000) for gene in genes)
        assert abs(np.log(p_values[best] / np.mean(sums >= weights[genes].sum()))) < 0.25


def test_abundance_alone_makes_no_term():
    sets, weights, strata = abundant_module_and_sets(np.random.default_rng(1), 2000, 60)
    assert np.mean(overlap_test(sets, weights)[1] < 0.05) > 0.3
    assert 0.02 < np.mean(ranked_test(sets, weights, strata)[1] < 0.05) < 0.06


def test_support_needs_own_evidence_and_does_not_outrank_it():
    own, wider = np.ones(1000), np.full(1000, 1e-30)
    own[:3], wider[0] = [1e-8, 0.01, 0.2], 1
    first, supported, foreign = with_support(own, wider)[:3]
    assert first < supported < 0.05 / 1000
    assert foreign == 0.4
