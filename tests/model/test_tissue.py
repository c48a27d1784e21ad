import numpy as np
import pytest
from scipy.special import logsumexp, softmax, xlogy
from scipy.stats import multivariate_normal
from support import LAYOUTS, accuracy, fit, graph_of, lattice, matrix_of

import fsplbm
from benchmarks.counts import simulate_counts
from fsplbm._model.settings import Settings
from fsplbm._model.tissue import components, domain_path, subspace
from fsplbm._model.tissue.domains import Domains
from fsplbm._model.tissue.mixture import Sample
from fsplbm._model.tissue.modules import Modules
from fsplbm._model.tissue.sections import Sections
from fsplbm._model.tissue.standard import Standardised


def standardised(values, codes, layout=np.asarray):
    matrix = matrix_of(values, layout)
    return Standardised(matrix, matrix.moments(codes), Sections(codes))


def small_model(seed=0, strays=0.0, n_sections=2):
    rng = np.random.default_rng(seed)
    labels, codes = np.arange(100) // 34, (np.arange(100) > 60) * (n_sections - 1)
    activity = rng.normal(size=(3, 3))[labels] + rng.standard_t(3, (100, 3)) / 2
    values = activity[:, np.arange(15) % 3] + rng.normal(size=(100, 15)) + codes[:, None]
    matrix = standardised(values, codes)
    modules = Modules.from_correlations(np.r_[np.arange(14) % 3, -1], rng.uniform(0.3, 0.8, 15), 3)
    scores = matrix.dot(modules.coefficients())
    start = np.where(rng.random(100) < 0.8, labels, rng.integers(3, size=100))
    domains = Domains(graph_of(lattice(10)), matrix.sections, start, scores, spatial=True)
    domains.beta, domains.strays = 0.6, strays
    return matrix, modules, domains


@LAYOUTS
def test_standardised_products_equal_numpy(layout):
    rng = np.random.default_rng(0)
    values, codes = rng.poisson(2, (60, 9)).astype(float), np.arange(60) % 2
    centred = values - np.array([values[codes == code].mean(axis=0) for code in (0, 1)])[codes]
    expected, matrix = centred / centred.std(axis=0), standardised(values, codes, layout)
    np.testing.assert_allclose(matrix.dot(np.eye(9)), expected, atol=1e-5)
    np.testing.assert_allclose(matrix.tdot(np.eye(60)), expected.T, atol=1e-5)


@pytest.mark.parametrize("strays", [0, 0.2])
def test_objective_equals_the_likelihood_of_all_genes(strays):
    matrix, modules, domains = small_model(strays=strays)
    domains.sweep()
    model, posterior = domains.model, domains.posterior.astype(float)
    members = modules.labels[:, None] == np.arange(3)
    loadings = modules.loadings[:, None] * members / np.sqrt(modules.information)
    covariance = loadings @ (model.covariance - np.eye(3)) @ loadings.T + np.diag(modules.noise)
    values = matrix.dot(np.eye(15)) + domains.shifts[matrix.sections.codes] @ loadings.T
    densities = np.transpose(
        [multivariate_normal(loadings @ m, covariance).logpdf(values) for m in model.means]
    )
    looks = (1 - domains.strays) * np.eye(3) + domains.strays / 3
    expected = (posterior * logsumexp(densities[:, None], axis=2, b=looks)).sum()
    expected += 0.6 * (posterior * (domains.graph.adjacency @ posterior)).sum() / 2
    expected -= xlogy(posterior, posterior).sum()
    assert domains.objective() + modules.objective(100) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("strays", [0, 0.2])
@pytest.mark.parametrize("n_sections", [1, 2])
def test_no_step_lowers_the_objective(seed, strays, n_sections):
    matrix, modules, domains = small_model(seed, strays, n_sections)
    trace = []
    for _ in range(12):
        domains.sweep()
        trace.append(domains.objective() + modules.objective(100))
        activities, squares = domains.activities()
        modules = modules.updated(matrix.tdot(activities), squares, 100)
        domains.set_scores(matrix.dot(modules.coefficients()))
    assert np.diff(trace).min() > -0.01
    assert trace[-1] > trace[0] + 1


def test_mixture_step_equals_its_formula():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(200, 3)).astype(np.float32)
    posterior, model, likelihood = Sample(scores).fit(rng.dirichlet([0.2] * 4, 200), 1)
    joint = np.transpose(
        [multivariate_normal(m, model.covariance).logpdf(scores) for m in model.means]
    )
    joint += np.log(model.sizes / 200)
    np.testing.assert_allclose(posterior, softmax(joint, axis=1), atol=1e-5)
    expected = logsumexp(joint, axis=1).mean() + 1.5 * np.log(2 * np.pi)
    assert likelihood == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("case", "least"), [(1, 0.95), (2, 0.92), (3, 0.85), (4, 0.99)])
def test_the_default_call_solves_the_papers_cases(case, least):
    adata = fit(fsplbm.datasets.simulate(case), "tissue")
    assert adata.uns["fsplbm"]["block_means"].shape == (3, 3)
    assert accuracy(adata) > least


@pytest.fixture(scope="module")
def counts():
    return fit(simulate_counts(2500, 1000, depth=1500, n_domains=6), "tissue")


def test_counts_with_spot_effects_are_solved(counts):
    assert counts.uns["fsplbm"]["n_domains"] == 6
    assert accuracy(counts) > 0.95
    assert fsplbm.metrics.ari(counts.var["true_module"], counts.var["fsplbm_module"]) > 0.8


def test_errors_include_the_spot_effects(counts):
    blocks = fsplbm.get.blocks(counts)
    scores = counts.obsm["fsplbm_scores"][counts.obs["fsplbm_domain"] == "0"]
    errors = blocks.loc[blocks["domain"] == "0", "std_error"]
    np.testing.assert_allclose(errors, scores.std(axis=0) / np.sqrt(len(scores)), rtol=0.1)


def test_large_inputs_are_searched_on_patches(monkeypatch, counts):
    monkeypatch.setattr(domain_path, "_MOST_SPOTS", 1500)
    monkeypatch.setattr(components, "_MOST_SPOTS_TO_VALIDATE", 1500)
    assert accuracy(fit(counts.copy(), "tissue")) > 0.93


def test_a_gene_of_pure_noise_gains_little_from_its_own_echo(monkeypatch):
    values = np.random.default_rng(0).normal(size=(10_000, 1))
    matrix, graph = standardised(values, np.zeros(10_000, int)), graph_of(lattice(100))

    def z_score(spots_of_echo):
        monkeypatch.setattr(subspace, "_SPOTS_OF_ECHO", spots_of_echo)
        smoother = subspace.Smoother(matrix, lambda scores: graph.surroundings(scores, 3))
        return smoother.profiles(np.eye(1), matrix.dot(np.eye(1))).item()

    assert z_score(10_000) > 30
    assert z_score(100) == pytest.approx(z_score(10_000) / 10, abs=4)


@pytest.mark.parametrize(("gap", "is_noise"), [(0, True), (1, False)])
def test_blobs_made_by_pooling_are_told_from_domains(gap, is_noise):
    points = lattice(50)
    scores = np.random.default_rng(0).normal(size=(2500, 3)).astype(np.float32)
    scores[:, 0] += gap * (points[:, 0] < 25)
    graph, settings = graph_of(points), Settings.checked(fsplbm.FSpLBM(max_domains=4).get_params())
    search = domain_path._Search(scores, graph.pool(scores, 8), graph, True, settings)
    assert search._is_pooled_noise(search.descend(np.random.default_rng(0))[1]) == is_noise


def test_genes_without_a_pattern_join_no_module():
    adata = fsplbm.datasets.simulate(4, n_genes=900)
    adata.X[:, 300:] = np.random.default_rng(0).permuted(adata.X[:, 300:], axis=0)
    joined = fit(adata, "tissue").var["fsplbm_module"].notna()
    assert joined[:300].mean() > 0.9
    assert joined[300:].mean() < 0.08
    assert not adata.var["fsplbm_weight"][~joined].any()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("flavor", "kind"), [("tissue", "normal"), ("tissue", "poisson"), ("paper", "normal")]
)
def test_noise_gives_one_domain_and_says_so(seed, kind, flavor):
    adata = fsplbm.datasets.simulate()
    adata.X = getattr(np.random.default_rng(seed), kind)(2, size=adata.shape)
    with pytest.warns(UserWarning, match="Only one domain"):
        fit(adata, flavor)
    assert set(adata.obs["fsplbm_domain"]) == {"0"}


def test_shuffled_coordinates_give_a_speckled_map(counts):
    adata = counts.copy()
    adata.obsm["spatial"] = np.random.default_rng(0).permutation(adata.obsm["spatial"])
    with pytest.warns(UserWarning, match="No spatial pattern"):
        fit(adata, "tissue")
    graph = adata.obsp["fsplbm_connectivities"]
    assert adata.uns["fsplbm"]["beta"] < 0.1
    assert abs(fsplbm.metrics.morans_i(adata.obs["fsplbm_domain"], graph)) < 0.05


def test_stripes_one_spot_wide_are_not_pooled():
    adata = fsplbm.datasets.simulate(4, n_spots=900)
    stripes = adata.obsm["spatial"][:, 0].astype(int) % 6
    adata.obs["true_domain"] = truth = np.minimum(stripes, 2)
    means = 3.0 * (truth[:, None] == np.arange(500) % 3)
    adata.X = np.random.default_rng(0).normal(means, 5)
    assert accuracy(fit(adata, "tissue", 3)) > 0.95
    assert adata.uns["fsplbm"]["pooling"] == 0
