import anndata
import numpy as np
import pytest
from support import accuracy, domains, fitted, refused, small_tissue

import fsplbm


@pytest.mark.parametrize("counts", [(2, None), (4, None), (None, 2), (2, 4)])
def test_recut_after_reloading(result, tmp_path, counts):
    result.write_h5ad(tmp_path / "fit.h5ad")
    adata = anndata.read_h5ad(tmp_path / "fit.h5ad")
    fsplbm.tl.recut(adata, *counts)
    expected = tuple(count or 3 for count in counts)
    assert (adata.obs["fsplbm_domain"].nunique(), adata.var["fsplbm_module"].nunique()) == expected
    assert adata.uns["fsplbm"]["block_means"].shape == expected
    fsplbm.tl.recut(adata, 3, 3)
    assert accuracy(adata) == 1
    assert list(adata.obsp) == ["fsplbm_connectivities"]


def test_recutting_domains_needs_no_matrix_and_keeps_the_modules():
    adata = fitted("tissue")
    adata.X = None
    fsplbm.tl.recut(adata, 2, key_added="two")
    assert adata.var["two_module"].equals(adata.var["fsplbm_module"])
    assert fsplbm.metrics.misclassification_rate(domains(adata, "two"), domains(adata)) < 0.02


def test_recut_keeps_the_names_and_colours_of_the_other_axis(result):
    result.obs["fsplbm_domain"] = result.obs["fsplbm_domain"].cat.rename_categories(list("abc"))
    result.uns["fsplbm_domain_colors"] = ["#111111", "#222222", "#333333"]
    fsplbm.tl.recut(result, n_modules=2, key_added="two")
    assert np.mean(domains(result, "two") == domains(result)) > 0.95
    assert result.uns["two_domain_colors"] == result.uns["fsplbm_domain_colors"]


def test_enrichment_lasts_as_long_as_the_modules():
    adata = fitted("tissue")
    fsplbm.tl.enrich(adata, {"term": adata.var_names[adata.var["true_module"] == "0"]})
    before = fsplbm.get.enrichment(adata)
    fsplbm.tl.recut(adata, 2)
    assert fsplbm.get.enrichment(adata).equals(before)
    fsplbm.tl.recut(adata, n_modules=2)
    assert "enrichment" not in adata.uns["fsplbm"]


def test_recut_follows_reordering(result):
    rng = np.random.default_rng(0)
    adata = result[rng.permutation(256)][:, rng.permutation(300)].copy()
    fsplbm.tl.recut(adata, 3, 3)
    assert accuracy(adata) == 1


def test_recut_says_why_it_cannot(result):
    with refused(result, "no partition into 40 domains"):
        fsplbm.tl.recut(result, 40)
    with refused(result, "Give `n_domains`"):
        fsplbm.tl.recut(result)
    with pytest.raises(ValueError, match="subset"):
        fsplbm.tl.recut(result[:100].copy(), 2)
    result.X = np.roll(result.X, 1, axis=1)
    with refused(result, "have changed"):
        fsplbm.tl.recut(result, n_modules=2)


def replica():
    """New noise, with the same genes in the same modules as `small_tissue`."""
    reference, query = small_tissue(), small_tissue(seed=1, n_genes=900)
    order = [iter(np.flatnonzero(query.var["true_module"] == module)) for module in "012"]
    query = query[:, [next(order[code]) for code in reference.var["true_module"].cat.codes]].copy()
    query.var_names = reference.var_names
    return query


def test_predict_matches_genes_by_name_and_does_without_some(result):
    query = replica()[:, np.random.default_rng(0).permutation(300)[:220]].copy()
    result.obs["fsplbm_domain"] = result.obs["fsplbm_domain"].cat.rename_categories(list("abc"))
    result.uns["fsplbm_domain_colors"] = ["#111111", "#222222", "#333333"]
    fsplbm.tl.predict(query, result)
    assert np.mean(domains(query) == domains(result)) > 0.97
    assert list(query.uns["fsplbm_domain_colors"]) == result.uns["fsplbm_domain_colors"]
    assert fsplbm.pl.summary(query, show=False)
    with refused(query, "predicted"):
        fsplbm.tl.recut(query, 2)


def test_predict_with_a_whole_module_missing(result):
    query = replica()[:, result.var["fsplbm_module"] != "2"].copy()
    fsplbm.tl.predict(query, result)
    assert accuracy(query) > 0.9
    assert np.isnan(query.obsm["fsplbm_scores"][:, 2]).all()
    assert np.isfinite(fsplbm.get.domain_distances(query)).all(axis=None)


@pytest.mark.parametrize("absent", "012")
def test_predict_removes_gene_shifts_when_a_domain_is_absent(absent):
    reference, query = fitted("tissue"), replica()
    query.X += np.random.default_rng(0).normal(0, 0.5, 300).astype(np.float32)
    kept = query.obs["true_domain"] != absent
    query = fsplbm.tl.predict(query[kept], reference, copy=True)
    assert np.mean(domains(query) == domains(reference)[kept]) > 0.95


def test_predict_explains_names_that_do_not_match(result):
    query = replica()
    query.var_names = query.var_names.str.upper()
    with refused(query, "letter case"):
        fsplbm.tl.predict(query, result)
    query.var_names = [*result.var_names[:1], *query.var_names[1:]]
    with refused(query, "letter case"):
        fsplbm.tl.predict(query, result)
    with refused(result, "no result in `reference"):
        fsplbm.tl.predict(result, query)
    with pytest.warns(UserWarning, match="shared genes carry"):
        fsplbm.tl.predict(replica()[:, :60].copy(), result)
