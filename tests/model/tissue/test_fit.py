import anndata
import numpy as np
import pandas as pd
import pytest
from support import accuracy, domains, fit, lattice
from tissues import bands, counts, drawn, inputs_of, mixed_cells, n_domains, quietly

import fsplbm
from benchmarks import forms
from fsplbm._model.tissue.residuals import Residuals
from fsplbm.metrics import ari


@pytest.mark.parametrize(
    ("case", "rows", "columns"), [(1, 0.95, 0.93), (2, 0.85, 0.93), (3, 0.85, 0.8), (4, 0.99, 0.99)]
)
def test_the_default_call_solves_the_papers_cases(case, rows, columns):
    adata = fit(fsplbm.datasets.simulate(case), "tissue")
    assert adata.uns["fsplbm"]["block_means"].shape == (3, 3)
    assert accuracy(adata) > rows
    assert ari(adata.var["true_module"], adata.var["fsplbm_module"].cat.codes) > columns


def test_counts_with_spot_effects_are_solved():
    adata = fit(counts(2500, 1000, 1500, 6), "tissue")
    assert n_domains(adata) == 6
    assert accuracy(adata) > 0.95
    assert ari(adata.var["true_module"], adata.var["fsplbm_module"]) > 0.8


@pytest.mark.parametrize("n_cells", [15_000, 120_000])
def test_more_cells_add_no_domains_and_take_few_passes(n_cells):
    adata = fit(counts(n_cells, 300, 55, 6, layout="cells", bands=True), "tissue")
    assert n_domains(adata) == 6
    assert accuracy(adata) > 0.94
    assert n_cells < 50_000 or adata.uns["fsplbm"]["n_passes"] <= 6


def test_the_edges_of_a_crop_are_no_domain():
    """Cells that the edge cuts have fewer counts and fewer neighbours, and nothing else."""
    points = np.random.default_rng(0).random((3000, 2))
    truth = (points[:, 0] > 0.5).astype(int)
    depth = np.where(np.abs(points - 0.5).max(axis=1) > 0.47, 30, 200)
    adata = fit(drawn(0.6 * np.eye(4)[truth], truth, depth, points=points), "tissue")
    assert n_domains(adata) == 2
    assert accuracy(adata) > 0.95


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
    assert flavor == "paper" or adata.var["fsplbm_module"].isna().all()


def test_depth_alone_makes_no_domain_and_no_module():
    depth = np.where(lattice(50)[:, 0] < 20, 15, 600)
    adata = quietly(drawn(np.zeros((2500, 1)), depth=depth, n_genes=400))
    assert (n_domains(adata), adata.uns["fsplbm"]["n_modules"]) == (1, 0)
    assert fsplbm.get.blocks(adata).empty
    assert fsplbm.get.module_genes(adata).empty
    assert fsplbm.pl.summary(adata, show=False)


def test_null_genes_have_high_false_discovery_rates():
    adata = fit(forms.with_null_genes(bands(), np.random.default_rng(0))[0], "tissue")
    null, joined = adata.var_names.str.startswith("null"), adata.var["fsplbm_module"].notna()
    assert joined[:120][np.arange(120) % 6 < 4].mean() > 0.95
    assert joined[null].mean() < 0.1
    assert adata.var["fsplbm_fdr"][joined].max() <= 0.05
    assert not adata.var["fsplbm_weight"][~joined].any()


def test_shuffled_coordinates_give_a_speckled_map():
    adata = counts(2500, 1000, 1500, 6)
    adata.obsm["spatial"] = np.random.default_rng(0).permutation(adata.obsm["spatial"])
    with pytest.warns(UserWarning, match="No spatial pattern"):
        fit(adata, "tissue")
    graph = adata.obsp["fsplbm_connectivities"]
    assert adata.uns["fsplbm"]["beta"] < 0.1
    assert abs(fsplbm.metrics.morans_i(adata.obs["fsplbm_domain"], graph)) < 0.05


def test_stripes_one_spot_wide_are_found():
    truth = np.minimum(lattice(30)[:, 0].astype(int) % 6, 2)
    adata = drawn(np.eye(3)[truth], truth, n_genes=500)
    adata.X = np.random.default_rng(0).normal(3.0 * (truth[:, None] == np.arange(500) % 3), 5)
    assert accuracy(fit(adata, "tissue")) > 0.99
    assert n_domains(adata) == 3


def test_pooling_and_fusion_find_faint_domains():
    adata = bands(gap=0.3, depth=150)
    assert n_domains(fit(adata, "tissue")) == 4
    assert accuracy(adata) > 0.9
    assert accuracy(quietly(adata, 4, beta=0)) < 0.5


def test_prediction_is_smoothed_by_the_potts_prior():
    reference, query = fit(bands(gap=0.5), "tissue"), bands(gap=0.5)
    query.X = np.random.default_rng(1).binomial(query.X.astype(int), 0.25).astype(np.float32)
    smoothed = accuracy(fsplbm.tl.predict(query, reference, copy=True))
    reference.uns["fsplbm"]["beta"] = 1e-6
    assert smoothed > accuracy(fsplbm.tl.predict(query, reference, copy=True)) + 0.005


@pytest.mark.parametrize("seed", range(3))
def test_the_stored_gamma_gives_the_same_numbers(seed):
    first = fit(counts(seed=seed), "tissue")
    again = fit(counts(seed=seed), "tissue", gamma=first.uns["fsplbm"]["gamma"])
    assert again.uns["fsplbm"]["block_means"].shape == first.uns["fsplbm"]["block_means"].shape
    assert ari(domains(first), domains(again)) > 0.99


def test_errors_grow_when_a_domain_is_uneven():
    points = lattice(40)
    truth = (points[:, 0] >= 20).astype(int)
    errors = []
    for trend in (0, 0.3):
        activity = np.eye(4)[truth] + trend * np.outer(points[:, 1] / 40, [0, 0, 1, -1])
        tables = [fsplbm.get.blocks(fit(drawn(activity, seed=s), "tissue", 2, 4)) for s in range(5)]
        errors.append(
            np.mean([(t["std_error"] / (t["variance"] / 800) ** 0.5).max() for t in tables])
        )
    assert errors[0] < 3 < 5 < errors[1]


def test_confidence_is_low_where_a_smooth_field_is_cut():
    x, y = lattice(40).T / 40
    field = quietly(drawn(np.column_stack([np.sin(5 * x), np.cos(5 * y), x * y, 0 * x])), 6)
    assert field.obs["fsplbm_confidence"].mean() < 0.9
    assert fit(bands(), "tissue").obs["fsplbm_confidence"].mean() > 0.92


def test_many_small_sections_are_mapped_as_well_as_one():
    sections = [counts(5000, 300, 55, 8, layout="cells", sample=i) for i in range(24)]
    many = anndata.concat(sections, label="section", index_unique="-")
    alone = np.mean([accuracy(quietly(section)) for section in sections[:3]])
    assert accuracy(quietly(many, library_key="section")) > max(alone - 0.02, 0.78)


def test_iterations_follow_the_tolerance_in_a_large_section():
    adata = counts(120_000, 300, 55, 6, layout="cells", bands=True)
    loose = fit(adata, "tissue").uns["fsplbm"]["convergence"]
    with pytest.warns(UserWarning, match="did not converge"):
        strict = fit(adata, "tissue", tol=0, max_iter=loose["n_iter"] + 1)
    assert loose["converged"]
    assert strict.uns["fsplbm"]["convergence"]["n_iter"] == loose["n_iter"] + 1


def test_the_call_says_when_the_icl_does_not_choose():
    with pytest.warns(UserWarning, match="ICL did not"):
        fit(bands(20), "tissue", selection="icl")


def test_chance_seldom_buys_a_domain_in_a_tiny_section():
    """Without the BIC term of the penalty, about a third of these gain further domains."""
    sections = [bands(side, 2, gap=1.0, seed=seed) for side in (10, 12, 14) for seed in range(6)]
    assert sum(n_domains(quietly(own, n_modules=1)) != 2 for own in sections) <= 2


def test_residuals_do_not_follow_the_depth():
    depth = np.where(lattice(60)[:, 0] < 30, 15, 600)
    residuals = Residuals(inputs_of(drawn(np.zeros((3600, 1)), depth=depth, n_genes=400)), 1.0)
    contrast = np.where(depth == 15, 1, -1)[:, None] / 60
    z = residuals.tdot(contrast) / np.sqrt(residuals.null_variances(contrast))
    assert 0.85 < np.sqrt((z**2).mean()) < 1.15
    shallow = (depth == 15)[:, None] * np.random.default_rng(0).normal(size=(3600, 1)) / 42
    z = residuals.tdot(shallow) / np.sqrt(residuals.null_variances(shallow))
    assert 0.85 < z.std() < 1.15


def test_positions_drawn_from_a_common_seed_are_pooled_like_any_others():
    assert accuracy(quietly(mixed_cells(0.5, seed=0), 4)) > 0.85


def test_intervals_cover_the_true_means_where_each_gene_is_faint():
    covered = []
    for seed in range(8):
        adata = fsplbm.datasets.simulate(2, seed)
        fsplbm.tl.coclust(adata, 3, 3)
        # The scores are linear in the values, so regression finds their weights.
        design = np.column_stack([adata.X, np.ones(adata.n_obs)])
        weights = np.linalg.lstsq(design, adata.obsm["fsplbm_scores"])[0]
        means = adata.uns["true_block_means"][:, adata.var["true_module"].cat.codes]
        meant = pd.crosstab(adata.obs["fsplbm_domain"], adata.obs["true_domain"]).to_numpy()
        truth = (means @ weights[:-1] + weights[-1])[meant.argmax(axis=1)].ravel()
        blocks = fsplbm.get.blocks(adata)
        covered.append((blocks["ci_low"] <= truth) & (truth <= blocks["ci_high"]))
    assert np.mean(covered) > 0.85
