"""Results through saving, refitting, subsetting and renaming."""

import anndata
import numpy as np
import pandas as pd
import pytest
from support import domains, fit, slots_of

import fsplbm
from fsplbm import get, pl


def tables(adata, **key):
    readers = (get.blocks, get.module_genes, get.domain_distances, get.enrichment)
    return [read(adata, **key) for read in readers]


def enrich(adata):
    fsplbm.tl.enrich(adata, {"a/b": adata.var_names[adata.var["true_module"] == "0"]})


@pytest.mark.parametrize("store", ["h5ad", "zarr"])
def test_results_and_every_argument_type_survive_saving(adata, flavor, store, tmp_path):
    fit(
        adata,
        flavor,
        np.int32(3),
        beta=np.float32(1),
        mask_var=tuple(np.arange(300) > 5),
        random_state=np.random.default_rng(0),
        spatial_key=np.str_("spatial"),
        n_jobs=np.int64(1),
    )
    enrich(adata)
    pl.heatmap(adata, show=False)
    getattr(adata, f"write_{store}")(tmp_path / "saved")
    loaded = getattr(anndata, f"read_{store}")(tmp_path / "saved")
    assert slots_of(loaded) == slots_of(adata)
    assert loaded.uns["fsplbm"]["params"] == adata.uns["fsplbm"]["params"]
    for ours, theirs in zip(tables(loaded), tables(adata), strict=True):
        pd.testing.assert_frame_equal(ours, theirs, check_dtype=False)
    fsplbm.tl.recut(loaded, 2)
    getattr(loaded, f"write_{store}")(tmp_path / "again")


def test_a_second_fit_leaves_nothing_stale(result, adata, flavor):
    enrich(result)
    pl.summary(result, show=False)
    fit(result, flavor, 2, beta=0)
    assert slots_of(result) == slots_of(fit(adata, flavor, 2, beta=0))
    assert "enrichment" not in result.uns["fsplbm"]


def test_two_keys_coexist(result, flavor):
    before = get.blocks(result)
    fit(result, flavor, 2, key_added="two")
    pd.testing.assert_frame_equal(get.blocks(result), before)
    assert get.blocks(result, key="two")["domain"].nunique() == 2
    with pytest.raises(ValueError, match="'fsplbm', 'two'"):
        get.blocks(result, key="three")


def test_reordering_changes_no_table(result):
    enrich(result)
    rng = np.random.default_rng(0)
    shuffled = result[rng.permutation(256)][:, rng.permutation(300)]
    for ours, theirs in zip(tables(shuffled), tables(result), strict=True):
        pd.testing.assert_frame_equal(ours, theirs)


def test_subsets_keep_names_and_colours(result):
    part = result[domains(result) != "0", result.var["fsplbm_module"] != "1"].copy()
    for adata in (part, result):
        pl.spatial(adata, show=False)
    assert list(part.uns["fsplbm_domain_colors"]) == list(result.uns["fsplbm_domain_colors"][1:])
    whole = get.domain_distances(result)
    pd.testing.assert_frame_equal(get.domain_distances(part), whole.iloc[1:, 1:])
    assert set(get.module_genes(part)["module"]) == {"0", "2"}
    assert [label.get_text() for label in pl.heatmap(part, show=False).get_yticklabels()] == [
        "1",
        "2",
    ]
    with pytest.warns(UserWarning, match="subset or concatenated"):
        assert get.blocks(part).query("domain == '0'")["n_spots"].sum() == 0


def test_renamed_domains_are_followed(result):
    result.obs["fsplbm_domain"] = result.obs["fsplbm_domain"].cat.rename_categories(
        ["WM", "L6", "L5"]
    )
    assert list(get.blocks(result)["domain"].unique()) == ["WM", "L6", "L5"]
    assert [label.get_text() for label in pl.blocks(result, show=False).get_yticklabels()] == [
        "WM",
        "L6",
        "L5",
    ]


def test_labels_changed_one_by_one_rename_no_domain(result):
    before = get.blocks(result)
    result.obs.loc[result.obs_names[domains(result) == "2"][:-3], "fsplbm_domain"] = "0"
    with pytest.warns(UserWarning, match="changed one by one"):
        pd.testing.assert_frame_equal(get.blocks(result), before)
    with pytest.warns(UserWarning, match="changed one by one"):
        assert set(domains(fsplbm.tl.predict(result, result, copy=True))) == {"0", "1", "2"}


def test_domains_that_share_a_name_warn(result):
    result.obs["fsplbm_domain"] = result.obs["fsplbm_domain"].map({"0": "A", "1": "A", "2": "B"})
    with pytest.warns(UserWarning, match="share a name"):
        assert list(get.blocks(result)["domain"]) == list("AAAAAABBB")


def test_lost_slots_and_newer_formats_are_explained(result):
    del result.obsm["fsplbm_scores"]
    with pytest.raises(ValueError, match="missing from the result"):
        pl.modules(result)
    result.uns["fsplbm"]["format_version"] += 1
    with pytest.raises(ValueError, match="Upgrade fsplbm"):
        get.blocks(result)
