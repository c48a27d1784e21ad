from functools import cache
from pathlib import Path

import anndata
import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from support import accuracy, domains, fit, fitted, refused, small_tissue
from tissues import counts, quietly, rescaled

import fsplbm
from benchmarks import forms
from fsplbm import get, pl, tl
from fsplbm._graph import Graph
from fsplbm._matrix import sources
from fsplbm._model.tissue.novelty import _with_rims
from fsplbm._workers import Workers


@cache
def reference(*lacking):
    """As it is saved and passed on: without its values."""
    adata = counts()
    adata = quietly(adata[~adata.obs["true_domain"].isin(lacking)].copy())
    adata.X = None
    return adata


def predicted(*lacking, query=None, **options):
    query = counts(sample=1) if query is None else query
    return tl.predict(query, reference(*lacking), copy=True, **options)


@pytest.mark.filterwarnings("ignore:.*are novel")
@pytest.mark.parametrize("lacking", "0123")
def test_a_region_that_the_reference_lacks_is_flagged(lacking):
    obs = predicted(lacking).obs
    inside = obs["true_domain"] == lacking
    assert obs["fsplbm_domain"].notna().all()
    assert obs["fsplbm_novel"][inside].mean() > 0.8
    assert obs["fsplbm_novel"][~inside].mean() < 0.05
    assert obs["fsplbm_confidence"][inside].mean() < 0.6 < obs["fsplbm_confidence"][~inside].mean()


@pytest.mark.filterwarnings("error:.*are novel")
@pytest.mark.parametrize("change", ["none", "shallow", "donor", "crop", "scaled"])
def test_familiar_tissue_is_not_flagged(change):
    query = counts(sample=1, depth=125 if change == "shallow" else 500)
    if change == "donor":
        query.obs["donor"] = "another"
        query = rescaled(query, "donor", 0.2)
    elif change == "crop":
        query = query[query.obs["true_domain"] == "1"].copy()
    elif change == "scaled":
        query = forms.scaled(query, np.random.default_rng(0))[0]
    assert predicted(query=query).obs["fsplbm_novel"].mean() < 0.1


def test_a_novel_region_is_flagged_out_to_half_of_its_median():
    faint, stray, plain = [0.6, 0.8, 1.4, 1.4, 1.4], [0.9, 0.9, 1.1], [0.9, 3, 3]
    values = np.array([*faint, 0, *stray, 0, *plain])
    chain = sparse.diags([1.0, 1.0], [-1, 1], (len(values), len(values)), "csr")
    flags = _with_rims(values, Graph(chain, Workers(1))) > 1
    assert "".join(map(str, flags.astype(int))) == "01111" + "0" + "001" + "0" + "011"


def test_another_organ_is_flagged_with_a_warning():
    with pytest.warns(UserWarning, match="are novel.*find_others"):
        obs = predicted(query=counts(seed=5)).obs
    assert obs["fsplbm_novel"].mean() > 0.9
    assert obs["fsplbm_confidence"].mean() < 0.4


def test_only_the_foreign_section_of_a_cohort_is_flagged():
    both = anndata.concat([counts(sample=1), counts(seed=5)], label="section", index_unique="-")
    with pytest.warns(UserWarning, match="of one section are novel"):
        obs = predicted(query=both, library_key="section").obs
    assert list(obs.groupby("section", observed=True)["fsplbm_novel"].mean().round(1)) == [0, 1]


def test_novel_spots_get_domains_of_their_own(tmp_path):
    predicted("1", find_others=True).write_h5ad(tmp_path / "query.h5ad")
    query, before = anndata.read_h5ad(tmp_path / "query.h5ad"), predicted("1")
    novel = query.obs["fsplbm_novel"].to_numpy()
    assert set(domains(query)[novel]) == {"novel_0"}
    np.testing.assert_array_equal(domains(query)[~novel], domains(before)[~novel])
    np.testing.assert_allclose(query.obsm["fsplbm_posterior"].sum(axis=1), 1, atol=1e-4)
    assert accuracy(query) > 0.85
    assert "novel_0" in set(get.blocks(query)["domain"])
    assert pl.summary(query, show=False)
    assert pl.spatial(query, ["novel", "novelty"], show=False)
    fsplbm.io.export(query, tmp_path / "out")
    assert f"in the reference: {novel.sum()}." in (tmp_path / "out/report.html").read_text("utf-8")


def test_a_new_fit_drops_the_flags():
    assert "fsplbm_novel" not in fit(predicted(), "tissue").obs


@pytest.mark.parametrize("kind", ["paper", "format 1"])
def test_references_that_cannot_judge_say_so(kind):
    old, key = fitted("paper"), "fsplbm"
    if kind == "format 1":
        old, key = anndata.read_h5ad(Path(__file__).parents[1] / "files/format_1.h5ad"), "tissue"
    query = small_tissue() if kind == "paper" else old.copy()
    with refused(query, "cannot judge novelty"):
        tl.predict(query, old, key=key, find_others=True)
    with pytest.warns(UserWarning, match="cannot judge novelty"):
        tl.predict(query, old, key=key)
    assert query.obs[f"{key}_novelty"].isna().all() and not query.obs[f"{key}_novel"].any()


def test_genes_that_the_reference_excluded_set_no_depth():
    def with_a_patch(adata):
        values = adata.X.toarray()
        values[:, :10] += 200 * (adata.obsm["spatial"][:, :1] < 15)
        adata.X = values
        return adata

    masked = quietly(with_a_patch(counts()), mask_var=np.arange(300) >= 10)
    clean, patchy = (
        tl.predict(query, masked, copy=True).obsm["fsplbm_scores"]
        for query in (counts(sample=1), with_a_patch(counts(sample=1)))
    )
    np.testing.assert_allclose(patchy, clean, atol=1e-3)


@pytest.mark.parametrize("store", ["backed", "dask"])
def test_streamed_values_give_the_same_prediction(store, tmp_path, monkeypatch):
    expected, query = predicted("1", find_others=True), counts(sample=1)
    monkeypatch.setattr(sources, "_MOST_ENTRIES", 100_000)
    if store == "backed":
        query.write_h5ad(tmp_path / "query.h5ad")
        query = anndata.read_h5ad(tmp_path / "query.h5ad", backed="r")
    else:
        query.X = da.from_array(query.X.toarray(), chunks=(500, -1))
    tl.predict(query, reference("1"), find_others=True)
    assert np.mean(domains(query) == domains(expected)) > 0.99
