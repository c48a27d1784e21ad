import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from support import accuracy, domains, fit, fitted, lattice, refused
from tissues import bands, counts, drawn, n_domains, rescaled

import fsplbm
from benchmarks.counts import with_hidden_parts
from fsplbm import get, pl, tl
from fsplbm._matrix import sources
from fsplbm.metrics import ari

NAMES = {"0": "pia", "1": "L2/3", "2": "L5", "3": "WM"}


def with_labels(adata, names=NAMES, every=23):
    known = adata.obs["true_domain"].astype(str).map(names)
    adata.obs["known"] = known.where(np.arange(adata.n_obs) % every == 0)
    return adata


def assert_whole(adata, tmp_path):
    adata.write_h5ad(tmp_path / "steered.h5ad")
    loaded = anndata.read_h5ad(tmp_path / "steered.h5ad")
    labels, posterior = loaded.obs["fsplbm_domain"], loaded.obsm["fsplbm_posterior"]
    np.testing.assert_array_equal(posterior.argmax(axis=1), labels.cat.codes)
    np.testing.assert_allclose(posterior.sum(axis=1), 1, atol=1e-4)
    assert list(get.blocks(loaded)["domain"].unique()) == list(labels.cat.categories)
    assert pl.summary(loaded, show=False)
    assert np.mean(domains(tl.predict(loaded, loaded, copy=True)) == domains(loaded)) > 0.95


@pytest.mark.parametrize("side", [40, 240], ids=["spots", "sums"])
def test_domains_take_the_given_names(side, tmp_path):
    adata = fit(with_labels(bands(side, n_genes=48)), "tissue", known_key="known")
    assert np.mean(domains(adata) == adata.obs["true_domain"].map(NAMES)) > 0.97
    assert_whole(adata, tmp_path)


def test_labels_choose_a_cut_that_the_fit_would_not():
    adata = with_labels(bands(), {"0": "a", "1": "b", "2": "a", "3": "b"})
    fit(adata, "tissue", known_key="known")
    assert ari(domains(adata), adata.obs["true_domain"].astype(int) % 2) > 0.9


def test_a_larger_number_finds_further_domains():
    adata = fit(with_labels(bands(), {"0": "pia", "3": "WM"}), "tissue", 4, known_key="known")
    assert {"pia", "WM"} < set(domains(adata))
    assert accuracy(adata) > 0.95


def with_strokes(adata, names=NAMES):
    """Twenty neighbouring spots in each of these bands."""
    x, y = adata.obsm["spatial"].T
    known = adata.obs["true_domain"].astype(str).map(names)
    adata.obs["known"] = known.where((abs(x % 10 - 4.5) < 2) & (y < 5))
    return adata


@pytest.mark.parametrize("names", [{"0": "pia"}, {"0": "pia", "3": "WM"}, NAMES], ids=len)
def test_the_regions_without_a_stroke_are_found(names, tmp_path):
    adata = fit(with_strokes(bands(), names), "tissue", known_key="known", find_others=True)
    assert n_domains(adata) == 4 and accuracy(adata) > 0.95
    for band, name in names.items():
        assert np.mean(domains(adata)[adata.obs["true_domain"] == band] == name) > 0.95
    assert_whole(adata, tmp_path)


@pytest.mark.filterwarnings("error::UserWarning")
def test_labels_that_leave_much_unexplained_get_a_warning():
    with pytest.warns(UserWarning, match="50% of the spots.*find_others"):
        adata = fit(with_strokes(bands(), {"0": "pia", "3": "WM"}), "tissue", known_key="known")
    assert set(domains(adata)) == {"pia", "WM"}
    assert accuracy(fit(with_strokes(bands()), "tissue", known_key="known")) > 0.95


def test_strokes_on_one_section_steer_a_cohort():
    sections = [with_strokes(bands()), with_strokes(bands(), {})]
    sections[1].X = np.random.default_rng(0).poisson(sections[1].X / 2).astype(np.float32)
    both = anndata.concat(sections, label="section", index_unique="-")
    fit(both, "tissue", known_key="known", library_key="section")
    assert np.mean((domains(both) == both.obs["true_domain"].map(NAMES))[1600:]) > 0.93


def test_wrong_labels_are_doubted():
    adata = with_labels(bands())
    wrong = adata.obs.index[adata.obs["known"] == "pia"][[2, 9]]
    adata.obs.loc[wrong, "known"] = "WM"
    fit(adata, "tissue", known_key="known")
    assert list(adata.obs.index[adata.obs["fsplbm_doubted"]]) == list(wrong)
    assert accuracy(adata) > 0.97


def test_labels_that_cannot_be_used():
    adata = with_labels(bands(20))
    adata.obs["empty"] = pd.Categorical([None] * 400)
    with refused(adata, "labels no spot"):
        fit(adata, "tissue", known_key="empty")
    with refused(adata, "flavor='tissue'"):
        fit(adata, "paper", known_key="known")
    with refused(adata, "more than `n_domains=2`"):
        fit(adata, "tissue", 2, known_key="known")
    before = domains(fit(adata, "tissue"))
    with refused(adata, "Give that too"):
        fit(adata, "tissue", find_others=True)
    with refused(adata, "too few spots unlabelled"):
        fit(adata, "tissue", 5, known_key="true_domain")
    np.testing.assert_array_equal(domains(adata), before)


def test_a_domain_is_split_by_genes_of_its_own(tmp_path):
    adata = with_hidden_parts(counts(2500), "0", np.random.default_rng(0), n_genes=15)
    fit(adata, "tissue", known_key="true_domain")
    pl.spatial(adata, show=False)
    before, colours = domains(adata), list(adata.uns["fsplbm_domain_colors"])
    tl.split(adata, "0")
    assert list(adata.obs["fsplbm_domain"].cat.categories) == ["0_0", "0_1", "1", "2", "3"]
    assert ari(domains(adata)[before == "0"], adata.obs["true_part"][before == "0"]) > 0.9
    np.testing.assert_array_equal(domains(adata)[before != "0"], before[before != "0"])
    assert list(adata.uns["fsplbm_domain_colors"][2:]) == colours[1:]
    assert_whole(adata, tmp_path)


def test_a_uniform_domain_is_left_alone():
    adata = fit(counts(2500), "tissue")
    before = adata.copy()
    with pytest.warns(UserWarning, match="nothing was changed"):
        tl.split(adata, "0")
    pd.testing.assert_frame_equal(adata.obs, before.obs)
    with pytest.warns(UserWarning, match="as asked, but they may be noise"):
        tl.split(adata, "0", 3)
    assert n_domains(adata) == n_domains(before) + 2


def merged_bands(trend=0.0):
    """Of four bands the first two have one name, and a trend runs along them all."""
    x, y = lattice(40).T.astype(int)
    adata = drawn(np.column_stack([0.5 * np.eye(4)[x // 10], trend * y / 40, 0 * y]), x // 10)
    adata.obs["known"] = np.array(["both", "both", "third", "fourth"])[x // 10]
    return fit(adata, "tissue", known_key="known")


def test_merged_bands_are_parted_and_no_band_is_cut_along_a_stronger_trend():
    adata = merged_bands(trend=2.0)
    with pytest.warns(UserWarning, match="nothing was changed"):
        tl.split(adata, "third")
    tl.split(adata, "both")
    assert n_domains(adata) == 4 and accuracy(adata) > 0.95


@pytest.mark.parametrize("store", ["backed", "dask"])
def test_streamed_values_are_split_alike(store, tmp_path, monkeypatch):
    adata = merged_bands()
    expected = tl.split(adata, "both", copy=True)
    monkeypatch.setattr(sources, "_MOST_ENTRIES", 50_000)
    if store == "backed":
        adata.write_h5ad(tmp_path / "fit.h5ad")
        adata = anndata.read_h5ad(tmp_path / "fit.h5ad", backed="r")
    else:
        adata.X = da.from_array(adata.X, chunks=(300, -1))
    tl.split(adata, "both")
    assert n_domains(adata) == 4 and ari(domains(adata), domains(expected)) > 0.99


def test_a_domain_of_a_cohort_is_not_split_into_its_batches():
    adata = anndata.concat([bands(30), bands(30)], label="section", index_unique="-")
    adata.obs["known"] = adata.obs["true_domain"].replace("1", "0")
    fit(rescaled(adata, "section", 0.3), "tissue", known_key="known", library_key="section")
    with pytest.warns(UserWarning, match="nothing was changed"):
        tl.split(adata, "2")
    tl.split(adata, "0")
    assert n_domains(adata) == 4 and accuracy(adata) > 0.9


def test_steps_are_chained_and_recorded_and_a_recut_undoes_them(tmp_path):
    adata = fit(bands(), "tissue")
    before = domains(adata)
    tl.merge(adata, ["0", "3"], "outer")
    np.testing.assert_array_equal(
        domains(adata), np.where(np.isin(before, ["0", "3"]), "outer", before)
    )
    assert_whole(adata, tmp_path)
    tl.split(adata, "outer")
    assert ari(domains(adata), before) > 0.98
    assert [step.split()[0] for step in adata.uns["fsplbm"]["steps"]] == ["merge", "split"]
    with pytest.warns(UserWarning, match="split|merge"):
        tl.recut(adata, 4)
    assert sorted(set(domains(adata))) == list("0123")


def test_a_steered_cohort_can_be_compared():
    adata = fsplbm.datasets.simulate(4, n_spots=100, n_genes=90, n_samples=2)
    tl.merge(fit(adata, "tissue", 3, library_key="sample"), ["1", "2"], "rest")
    tl.compare(adata, "condition")
    assert set(get.comparison(adata)["domain"]) == {"0", "rest"}


def test_steps_that_cannot_be_taken():
    adata, paper = fitted("tissue"), fitted("paper")
    for step in (lambda a, name: tl.split(a, name), lambda a, name: tl.merge(a, ["0", name])):
        with refused(adata, "no domain 'tumour'"):
            step(adata, "tumour")
        with refused(paper, "flavor='tissue'"):
            step(paper, "1")
    with refused(adata, "at least two"):
        tl.merge(adata, ["0"])
    with refused(adata, "belongs to another domain"):
        tl.merge(adata, ["0", "1"], "2")


def test_borders_tell_steps_from_gradients():
    x = lattice(60)[:, 0] / 60
    activity = np.column_stack([x < 0.25, 3 * np.maximum(x - 0.25, 0), 0 * x, 0 * x])
    adata = fit(drawn(activity), "tissue", 3)
    step = domains(adata)[0]
    borders = get.borders(adata)
    beside_step = (borders["first"] == step) | (borders["second"] == step)
    assert list(borders["kind"]) == list(np.where(beside_step, "step", "gradient"))
