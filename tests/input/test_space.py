"""Coordinates, sections and a user's graph, through the public call."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import accuracy, assert_same_as_clean, domains, fit, fitted, refused, small_tissue

import fsplbm


@pytest.mark.parametrize(
    "form",
    [
        lambda xy, _: xy.astype(np.uint8),
        lambda xy, _: xy.astype(str),
        lambda xy, _: xy.astype(str).astype(object),
        lambda xy, names: pd.DataFrame(xy, names, ["x", "y"]),
        lambda xy, _: xy @ [[0.6, 0.8], [-0.8, 0.6]] * 1e-5 + 3,
        lambda xy, _: np.column_stack([xy, np.ones(len(xy))]),
    ],
    ids=["integers", "strings", "objects", "table", "rotated", "flat 3D"],
)
def test_forms_of_coordinates(adata, flavor, form):
    adata.obsm["spatial"] = form(adata.obsm["spatial"], adata.obs_names)
    assert_same_as_clean(fit(adata, flavor), flavor)
    assert fsplbm.pl.spatial(adata, show=False)


def test_array_indices_of_a_tall_visium_crop():
    adata = fsplbm.datasets.simulate(4, n_spots=900, lattice="hexagonal")
    adata = adata[adata.obsm["spatial"][:, 0] < 8].copy()
    expected = fit(adata.copy(), "tissue", 2).obsp["fsplbm_connectivities"]
    adata.obsm["spatial"] = indices = np.round(adata.obsm["spatial"] * [2, 2 / np.sqrt(3)])
    adata.obs["array_col"], adata.obs["array_row"] = indices.T
    assert (fit(adata, "tissue", 2).obsp["fsplbm_connectivities"] != expected).nnz == 0


def test_array_indices_are_announced_once_for_a_cohort(caplog):
    section = fsplbm.datasets.simulate(4, n_spots=256, n_genes=300, lattice="hexagonal")
    section.obsm["spatial"] = np.round(section.obsm["spatial"] * [2, 2 / np.sqrt(3)])
    cohort = anndata.concat([section] * 3, label="sample", index_unique="-")
    with caplog.at_level("INFO", "fsplbm"):
        fit(cohort, "tissue", library_key="sample")
    assert caplog.text.count("array indices") == 1
    assert "Graph: hexagonal," in caplog.text


def test_three_dimensions_and_islands(adata, flavor):
    points = np.column_stack([adata.obsm["spatial"], np.random.default_rng(0).random(256) * 2])
    points[128:] += 500
    points[0] = -500
    adata.obsm["spatial"] = points
    graph = fit(adata, flavor).obsp["fsplbm_connectivities"]
    assert accuracy(adata) > 0.97
    assert graph[0].nnz == graph[:128, 128:].nnz == 0


@pytest.mark.parametrize(
    ("points", "match"),
    [
        (np.full((256, 2), np.nan), "256 spots are NaN"),
        (np.full((256, 2), "left"), "not all numbers"),
        (np.ones((256, 2)), "all the same"),
        (np.ones((256, 5)), "at most three columns"),
    ],
)
def test_impossible_coordinates(adata, flavor, points, match):
    adata.obsm["spatial"] = points
    with refused(adata, match):
        fit(adata, flavor)


def two_slides(shift=0.0, absent=None):
    first, second = small_tissue(), small_tissue()
    rng = np.random.default_rng(0)
    for name in "012":  # new noise, in the same blocks
        spots = (second.obs["true_domain"] == name).to_numpy()
        second.X[spots] = rng.permuted(second.X[spots], axis=0)
    second.X += rng.normal(0, shift, 300).astype(np.float32)
    second.obsm["spatial"] += 0.3
    slides = {"a": first, "b": second[second.obs["true_domain"] != absent]}
    both = anndata.concat(slides, label="sample", index_unique="-")
    return both[rng.permutation(both.n_obs)].copy()


@pytest.mark.parametrize(
    "form",
    [
        lambda s: s,
        lambda s: s.astype(str),
        lambda s: s.cat.codes * 7,
        lambda s: s.cat.add_categories("unused"),
    ],
    ids=["categories", "strings", "integers", "unused"],
)
def test_overlapping_interleaved_sections(flavor, form):
    both = two_slides()
    on_first = (both.obs["sample"] == "a").to_numpy()
    both.obs["sample"] = form(both.obs["sample"])
    graph = fit(both, flavor, library_key="sample").obsp["fsplbm_connectivities"]
    assert accuracy(both) > 0.99
    assert graph[on_first][:, ~on_first].nnz == 0
    assert len(fsplbm.pl.spatial(both, show=False)) == 2


def test_overlap_without_a_library_key_suggests_it(flavor):
    with pytest.warns(UserWarning, match="library_key='sample'"):
        fit(two_slides(), flavor)


@pytest.mark.parametrize("absent", [None, "0", "1", "2"])
def test_gene_shifts_are_removed_also_when_a_domain_is_absent(absent):
    both = fit(two_slides(1.0, absent), "tissue", library_key="sample")
    assert accuracy(both) > 0.97
    scores = pd.DataFrame(both.obsm["fsplbm_scores"]).groupby(
        [domains(both), both.obs["sample"].to_numpy()]
    )
    assert scores.mean().groupby(level=0).agg(np.ptp).max(axis=None) < 0.1


@pytest.mark.parametrize("size", [1, 2, 5])
def test_a_tiny_section(adata, flavor, size):
    adata.obs["slide"] = np.arange(256) < size
    assert accuracy(fit(adata, flavor, library_key="slide")[size:]) > 0.97


def test_a_missing_section_label(adata, flavor):
    adata.obs["slide"] = [None] + ["a"] * 255
    with refused(adata, "missing for 1 spots"):
        fit(adata, flavor, library_key="slide")


@pytest.mark.parametrize(
    "form",
    [
        lambda g: g.multiply(np.random.default_rng(0).uniform(0.1, 9, g.shape)).tocsr(),
        lambda g: sparse.triu(g, format="csc"),
        lambda g: g + sparse.eye(256, format="csr"),
        lambda g: g.toarray().astype(bool),
    ],
    ids=["weighted", "one-way", "self-loops", "dense"],
)
def test_a_users_graph_is_cleaned_and_left_as_it_is(adata, flavor, form):
    del adata.obsm["spatial"]
    adata.obsp["mine"] = form(fitted(flavor).obsp["fsplbm_connectivities"])
    before = sparse.csr_matrix(adata.obsp["mine"], copy=True)
    assert_same_as_clean(fit(adata, flavor, connectivity_key="mine"), flavor)
    fsplbm.tl.recut(adata, 2)
    assert list(adata.obsp) == ["mine"]
    assert (sparse.csr_matrix(adata.obsp["mine"]) != before).nnz == 0


def test_graphs_already_there_are_never_overwritten(adata):
    for name in ("spatial_connectivities", "fsplbm_connectivities"):
        adata.obsp[name] = sparse.eye(256, format="csr")
    fit(fit(adata, "tissue"), "tissue")
    assert (
        adata.obsp["spatial_connectivities"].nnz == adata.obsp["fsplbm_connectivities"].nnz == 256
    )
    assert len(adata.obsp) == 3


def test_an_earlier_fits_graph_can_be_reused(result, flavor):
    assert_same_as_clean(fit(result, flavor, connectivity_key="fsplbm_connectivities"), flavor)
    assert "fsplbm_connectivities" in result.obsp


@pytest.mark.parametrize(
    ("graph", "match"),
    [
        (sparse.eye(9), r"shape \(9, 9\)"),
        (sparse.eye(256), "no edges"),
        (-np.ones((256, 256)), "negative"),
    ],
)
def test_impossible_graphs(adata, flavor, graph, match):
    with pytest.raises(ValueError, match=match):
        fsplbm.FSpLBM(flavor=flavor).fit(adata.X, connectivity=graph)


def test_fields_of_view_with_local_coordinates_get_the_remedy():
    adata = small_tissue()
    points = adata.obsm["spatial"] + np.random.default_rng(0).uniform(0, 0.9, (256, 2))
    adata.obs["fov"] = (points // 8 @ [2, 1]).astype(int)
    adata.obsm["spatial"] = points % 8
    with pytest.warns(UserWarning, match="use global ones"):
        fit(adata, "tissue")


def test_coordinates_in_obs_get_the_remedy(adata):
    adata.obs[["x_centroid", "y_centroid"]] = adata.obsm.pop("spatial")
    with refused(adata, r"adata.obs\[\['x_centroid', 'y_centroid'\]\]"):
        fit(adata, "tissue")


@pytest.mark.parametrize("options", [{"n_neighbors": 10}, {"graph": "knn", "beta": 0}])
def test_graph_options_without_effect_are_named(adata, options):
    with pytest.warns(UserWarning, match=f"`{next(iter(options))}` has no effect"):
        fit(adata, "tissue", **options)
