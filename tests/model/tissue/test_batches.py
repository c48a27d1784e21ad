import anndata
import numpy as np
import pytest
from support import accuracy, domains, fit, lattice
from tissues import bands, counts, drawn, in_fields, n_domains, patients, quietly

import fsplbm
from benchmarks import forms


def corrections(adata):
    return fsplbm.get.spread(adata).groupby("batch")["correction"].first()


@pytest.mark.parametrize("seed", range(3))
def test_a_domain_is_not_split_by_slide(seed):
    adata, options = forms.cores(counts(seed=seed), np.random.default_rng(0), slide_effect=0.7)
    assert n_domains(quietly(adata, **options)) == 4
    assert accuracy(adata) > 0.9


@pytest.mark.parametrize("batch_key", [None, "patient"])
def test_patients_who_rescale_genes_share_domains(batch_key):
    adata = fit(patients(), "tissue", library_key="patient", batch_key=batch_key)
    assert n_domains(adata) == 3
    assert accuracy(adata) > 0.9
    assert corrections(adata).min() > 0


@pytest.mark.parametrize("own", [0, 0.8])
def test_what_each_patient_adds_to_a_domain_does_not_split_it(own):
    assert n_domains(quietly(patients(2, own=own), library_key="patient")) == 3


def test_the_correction_is_the_same_on_dask_input():
    array = pytest.importorskip("dask.array")
    adata, lazy = fit(patients(), "tissue", library_key="patient"), patients()
    lazy.X = array.from_array(lazy.X, (1000, -1), asarray=False)
    fit(lazy, "tissue", library_key="patient")
    assert fsplbm.metrics.ari(domains(adata), domains(lazy)) > 0.99


def test_clean_fields_are_left_alone():
    adata = fit(in_fields(bands()), "tissue", batch_key="fov")
    assert fsplbm.metrics.ari(domains(adata), domains(fit(bands(), "tissue"))) > 0.995


def test_fields_that_differ_are_levelled():
    adata = in_fields(bands(60, 3), 0.3)
    assert accuracy(quietly(adata)) < 0.6
    assert accuracy(quietly(adata, batch_key="fov")) > 0.9


def test_corrections_keep_their_batches_when_the_spots_are_reordered():
    adata = fit(patients(), "tissue", library_key="patient")
    assert corrections(adata[::-1].copy()).to_dict() == corrections(adata).to_dict()


def test_domains_that_follow_the_samples_are_warned_of():
    truth = np.arange(1200) // 400
    adata = drawn(np.eye(4)[truth], truth, points=np.tile(lattice(20), (3, 1)))
    with pytest.warns(UserWarning, match="follow the samples.*batch_key"):
        fit(adata, "tissue", library_key="true_domain")
    assert any("follow the samples" in text for text in adata.uns["fsplbm"]["warnings"])


def test_fields_with_local_coordinates_are_named():
    adata = counts(3000, layout="cells")
    adata.obs["fov"] = (right := adata.obsm["spatial"][:, 0] > 40).astype(int)
    fit(adata, "tissue")
    assert "warnings" not in adata.uns["fsplbm"]
    adata.obsm["spatial"][right, 0] -= 40
    with pytest.warns(UserWarning, match="'fov'.*local to each field"):
        fit(adata, "tissue")


def with_lesion():
    """Two sections. Ten genes occur only in a lesion of the second."""
    both = anndata.concat([bands(), bands(seed=1)], label="section", index_unique="-")
    near = np.linalg.norm(both.obsm["spatial"] - 20, axis=1) < 7
    both.obs["lesion"] = lesion = near & (both.obs["section"] == "1").to_numpy()
    both.X[:, :10] = np.random.default_rng(0).poisson(6 * lesion[:, None], (3200, 10))
    return both


def test_the_markers_of_a_lesion_in_one_section_count():
    adata = fit(with_lesion(), "tissue", library_key="section")
    assert "fsplbm_measured" not in adata.varm
    labels = adata.obs["fsplbm_domain"]
    found = adata.obs["lesion"].groupby(labels, observed=True).transform("mean") > 0.5
    assert (found & adata.obs["lesion"]).sum() > 0.9 * (found | adata.obs["lesion"]).sum()
    assert adata.var["fsplbm_module"][:10].value_counts().max() == 10


def test_an_argument_or_a_record_settles_the_panels():
    adata = quietly(with_lesion(), library_key="section", panels="detected")
    assert list(adata.varm["fsplbm_measured"].sum(axis=0)) == [110, 120]
    adata.varm["measured"] = adata.var[[]].assign(**{"1": True, "0": np.arange(120) >= 4})
    quietly(adata, library_key="section")
    assert list(adata.varm["fsplbm_measured"].sum(axis=0)) == [116, 120]
    fsplbm.tl.recut(adata, 3, 3)
    assert list(adata.varm["fsplbm_measured"].sum(axis=0)) == [116, 120]
    assert "fsplbm_measured" not in quietly(adata, library_key="section", panels="same").varm
    with pytest.raises(ValueError, match="`panels` must be one of"):
        fit(adata, "tissue", panels="all")


def test_sections_use_their_own_genes_too():
    both = anndata.concat(
        [bands(gap=0.45, n_genes=300, depth=500)] * 2, label="half", index_unique="-"
    )
    both.X = np.random.default_rng(0).binomial(both.X.astype(int), 0.5).astype(np.float32)
    both.X[:1600, 48:174] = both.X[1600:, 174:] = 0
    shared = accuracy(quietly(both[:, :48].copy(), 4, library_key="half", pooling=0))
    assert accuracy(quietly(both, 4, library_key="half", pooling=0)) > shared + 0.05


def test_naming_large_unlike_sections_as_batches_keeps_each_ones_structure(load_section):
    times = ["untreated", "0h", "8h"]
    sections = {time: load_section(f"slideseq_ovary_{time}") for time in times}
    adata = anndata.concat(sections, label="time", index_unique="-")
    quietly(adata, library_key="time", batch_key="time")
    for _, own in adata.obs.groupby("time", observed=True):
        assert fsplbm.metrics.ari(own["annotation"], own["fsplbm_domain"]) > 0.2
