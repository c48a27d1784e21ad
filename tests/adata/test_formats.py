"""Files that released versions wrote open whole, and can be worked on."""

from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from support import accuracy, domains

import fsplbm
from fsplbm import get, pl

FILES = Path(__file__).parents[1] / "files"
PLOTS_OF_FORMAT_1 = [
    "blocks",
    "convergence",
    "enrichment",
    "fusion_path",
    "heatmap",
    "modules",
    "spatial",
    "summary",
]
KEYS = pytest.mark.parametrize("key", ["tissue", "paper", "steered"])


def tables(adata, **key):
    readers = (get.blocks, get.module_genes, get.domain_distances, get.enrichment)
    return [read(adata, **key) for read in readers]


@pytest.mark.parametrize("key", ["tissue", "paper"])
def test_a_file_of_format_version_1_opens_whole(key):
    adata = anndata.read_h5ad(FILES / "format_1.h5ad")
    assert adata.uns[key]["format_version"] == 1
    assert [len(table) for table in tables(adata, key=key)][::2] == [9, 3]
    for name in PLOTS_OF_FORMAT_1:
        assert getattr(pl, name)(adata, key=key, show=False)
    for changed in (
        fsplbm.tl.recut(adata, 3, 3, key=key, copy=True),
        fsplbm.tl.predict(adata, adata, key=key, copy=True),
    ):
        assert fsplbm.metrics.ari(domains(changed, key), adata.obs["true_domain"]) > 0.95


def test_format_1_is_revised_under_its_own_transform(tmp_path):
    adata = anndata.read_h5ad(FILES / "format_1.h5ad")
    scores = adata.obsm["tissue_scores"].copy()
    predicted = fsplbm.tl.predict(adata, adata, key="tissue", copy=True)
    np.testing.assert_allclose(predicted.obsm["tissue_scores"], scores, atol=0.02)
    fsplbm.tl.merge(adata, ["1", "2"], "both", key="tissue")
    adata.write_h5ad(tmp_path / "revised.h5ad")
    adata = anndata.read_h5ad(tmp_path / "revised.h5ad")
    fsplbm.tl.split(adata, "both", key="tissue")
    fsplbm.tl.recut(adata, n_modules=3, key="tissue")
    assert fsplbm.metrics.ari(domains(adata, "tissue"), adata.obs["true_domain"]) > 0.95
    np.testing.assert_allclose(adata.obsm["tissue_scores"], scores, atol=0.02)


@pytest.fixture
def format_2():
    return anndata.read_h5ad(FILES / "format_2.h5ad")


@KEYS
def test_a_file_of_format_version_2_opens_whole(format_2, key, tmp_path):
    record = format_2.uns[key]
    assert record["format_version"] == 2
    blocks, genes, distances, terms = tables(format_2, key=key)
    np.testing.assert_allclose(blocks["mean"], record["block_means"].ravel())
    assert len(genes) == format_2.var[f"{key}_module"].notna().sum()
    assert distances.shape == (3, 3)
    assert set(terms["term"]) == {"planted"}
    assert get.comparison(format_2, key=key)["p_value"].notna().any()
    for name in (*PLOTS_OF_FORMAT_1, "comparison"):
        assert getattr(pl, name)(format_2, key=key, show=False)
    assert pl.proportions(format_2, "sample", key=key, show=False)
    fsplbm.io.export(format_2, tmp_path, key=key)
    assert (tmp_path / "report.html").exists()


@KEYS
def test_format_2_can_be_worked_on(format_2, key):
    layer = format_2.uns[key]["params"].get("layer")
    predicted = fsplbm.tl.predict(
        format_2, format_2, key=key, layer=layer, library_key="sample", copy=True
    )
    assert np.mean(domains(predicted, key) == domains(format_2, key)) > 0.95
    before = get.comparison(format_2, key=key)
    fsplbm.tl.compare(format_2, "condition", key=key)
    pd.testing.assert_series_equal(
        get.comparison(format_2, key=key)["n_samples"], before["n_samples"]
    )
    recut = fsplbm.tl.recut(format_2, 3, 3, key=key, copy=True)
    assert accuracy(recut, key) > accuracy(format_2, key) - 0.05


def test_format_2_keeps_its_steps_and_is_steered_further(format_2):
    assert len(format_2.uns["steered"]["steps"]) == 2
    fsplbm.tl.merge(format_2, ["BC_0", "BC_1"], "again", key="steered")
    fsplbm.tl.split(format_2, "again", key="steered")
    assert len(format_2.uns["steered"]["steps"]) == 4
    assert accuracy(format_2, "steered") > 0.9
