"""The same counts in the forms that people bring."""

import logging
from functools import cache, partial

import numpy as np
import pytest
from anndata import AnnData
from scipy import sparse
from support import accuracy, domains, fit, refused
from tissues import counts, n_domains, quietly

import fsplbm
from benchmarks import forms
from fsplbm.metrics import ari


@cache
def clean():
    return fit(counts(), "tissue")


def changed(form):
    adata, options = form(counts(), np.random.default_rng(0))
    return quietly(adata, **options)


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({"base": np.e}, "log-normalised"),
        ({"total": 1e6, "base": 2}, "log-normalised"),
        ({"base": 3.7, "size_noise": 0.5}, "log-normalised"),
        ({"base": 10, "decimals": 4}, "log-normalised"),
        ({"total": 1}, "normalised"),
        ({"total": 1e6, "decimals": 0}, "normalised"),
    ],
)
def test_counts_are_recovered(options, kind, caplog):
    with caplog.at_level(logging.INFO, "fsplbm"):
        adata = changed(partial(forms.normalised, **options))
    assert "counts recovered from" in caplog.text
    assert adata.uns["fsplbm"]["values"] == kind
    np.testing.assert_allclose(
        adata.obsm["fsplbm_scores"], clean().obsm["fsplbm_scores"], atol=0.05
    )


@pytest.mark.parametrize(
    "form", [forms.scaled, forms.ambient_corrected, partial(forms.small_bins, across=4)]
)
def test_other_forms_keep_the_domains(form):
    adata = changed(form)
    assert n_domains(adata) == 4
    assert accuracy(adata) > 0.9


def test_values_overrides_the_guess():
    adata = counts()
    assert fit(adata, "tissue", values="scaled").uns["fsplbm"]["values"] == "scaled"
    assert np.abs(adata.obsm["fsplbm_scores"]).max() != np.abs(clean().obsm["fsplbm_scores"]).max()
    negative = forms.scaled(counts(), np.random.default_rng(0))[0]
    with refused(negative, "some values are negative"):
        fit(negative, "tissue", values="counts")
    with refused(negative, "values"):
        fit(negative, "tissue", values="raw")


@pytest.mark.parametrize("name", ["NegControlProbe_{}", "Blank-{}", "NegPrb{}", "by type {}"])
def test_controls_are_left_out_with_a_notice(name):
    adata = forms.with_controls(counts(), np.random.default_rng(0))[0]
    adata.var_names = [*adata.var_names[:300], *map(name.format, range(40))]
    if "type" in name:
        adata.var["feature_types"] = ["Gene Expression"] * 300 + ["Negative Control Codeword"] * 40
    with pytest.warns(UserWarning, match="40 features are control probes"):
        fit(adata, "tissue")
    np.testing.assert_array_equal(adata.obsm["fsplbm_scores"], clean().obsm["fsplbm_scores"])


def test_masked_antibodies_do_not_set_library_sizes():
    scores = changed(forms.with_antibodies).obsm["fsplbm_scores"]
    np.testing.assert_array_equal(scores, clean().obsm["fsplbm_scores"])


def test_a_constant_count_joins_no_module():
    adata = counts()
    values = adata.X.toarray()
    values[:, 0] = 3
    adata.X = values
    assert fit(adata, "tissue").var["fsplbm_module"].isna().iloc[0]


def test_spots_outside_the_tissue_do_not_shape_the_fit(tmp_path):
    adata = counts()
    adata.obs["in_tissue"] = inside = (adata.obsm["spatial"][:, 0] > 5).astype(int)
    alone = fit(adata[inside == 1].copy(), "tissue")
    with pytest.warns(UserWarning, match="in_tissue"):
        fit(adata, "tissue")
    assert adata.obs["fsplbm_domain"][inside == 0].isna().all()
    np.testing.assert_array_equal(domains(adata[inside == 1]), domains(alone))
    fsplbm.tl.merge(adata, ["0", "1"], "both")
    fsplbm.tl.split(adata, "both")
    assert ari(domains(adata[inside == 1]), domains(alone)) > 0.97
    fsplbm.tl.recut(adata, 3, 3)
    fsplbm.io.export(adata, tmp_path)
    assert adata.obs["fsplbm_domain"].isna().sum() == (inside == 0).sum()


@pytest.mark.parametrize("slide_effect", [0, 0.5])
def test_cores_keep_their_domains(slide_effect):
    adata = changed(partial(forms.cores, slide_effect=slide_effect))
    assert n_domains(adata) == 4
    assert accuracy(adata) > 0.93
    if slide_effect:
        assert accuracy(quietly(adata)) < 0.9


@pytest.mark.parametrize("filler", [0, np.nan])
def test_genes_that_a_section_did_not_measure_are_not_absent(filler):
    adata, options = forms.two_panels(counts(), np.random.default_rng(0))
    values = adata.X.toarray()
    for half in (adata.obs["half"] == 0, adata.obs["half"] == 1):
        values[np.ix_(half, ~values[half].any(axis=0))] = filler
    adata.X = sparse.csr_matrix(values)
    with pytest.warns(UserWarning, match="measured different genes"):
        fit(adata, "tissue", **options)
    assert n_domains(adata) == 4
    assert accuracy(adata) > 0.93
    assert ari(counts().var["true_module"], adata.var["fsplbm_module"]) > 0.6
    partial_genes = (np.nan_to_num(values[half]).sum(axis=0) == 0) & clean().var[
        "fsplbm_module"
    ].notna()
    assert adata.var["fsplbm_module"][partial_genes].notna().mean() > 0.4


def test_genes_that_the_mask_excludes_do_not_set_the_depth():
    adata = counts()
    patch = np.linalg.norm(adata.obsm["spatial"] - 20, axis=1) < 8
    added = np.random.default_rng(0).poisson(np.where(patch, 60, 7)[:, None], (adata.n_obs, 13))
    wider = AnnData(sparse.hstack([adata.X, added], "csr", np.float32), obsm=dict(adata.obsm))
    fit(wider, "tissue", mask_var=np.arange(313) < 300)
    np.testing.assert_array_equal(wider.obsm["fsplbm_scores"], clean().obsm["fsplbm_scores"])
    fsplbm.tl.recut(wider, n_modules=3)
    assert wider.uns["fsplbm"]["n_modules"] == 3


def test_a_selection_of_genes_keeps_the_full_depth():
    adata, chosen = counts(), np.arange(300) < 100
    adata.obs["total"] = np.ravel(adata.X.sum(axis=1))
    subset = fit(adata[:, chosen].copy(), "tissue", library_size_key="total")
    assert ari(domains(fit(adata, "tissue", mask_var=chosen)), domains(subset)) > 0.98
    assert not adata.uns["fsplbm"]["depth_from_mask"]


@pytest.mark.parametrize("kind", ["protein-coding", "protein_coding", "Protein.Coding"])
def test_protein_coding_genes_are_genes(kind):
    adata = counts()
    adata.var["feature_type"] = np.where(np.arange(300) < 6, "lncRNA", kind)
    assert fit(adata, "tissue").uns["fsplbm"]["n_genes"] == 300


def test_labels_that_are_large_floats_stay_apart():
    adata = counts()
    ids = 484682470.0 + adata.obs["true_domain"].cat.codes.to_numpy(float)
    adata.obs["atlas"] = np.where(np.arange(adata.n_obs) % 5, np.nan, ids)
    names = fit(adata, "tissue", known_key="atlas").obs["fsplbm_domain"].cat.categories
    assert list(names) == [str(484682470 + k) for k in range(4)]
