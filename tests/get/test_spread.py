import numpy as np
import pytest
from cohorts import assign, planted, relabel

from fsplbm import get, pl


@pytest.fixture
def adata():
    """Domain 3 is half of sample a0; domain 4 a tenth of each sample of the patient q."""
    adata = planted(sizes=(3, 3))
    assign(adata, "patient", list("ppqqrr"))
    adata.uns["fsplbm"]["params"]["batch_key"] = "patient"
    places = np.arange(adata.n_obs)
    relabel(adata, (adata.obs["sample"] == "a0") & (places % 2 == 0), 3)
    return relabel(adata, (adata.obs["patient"] == "q") & (places % 10 == 0), 4)


def test_shared_and_private_domains_are_told_apart(adata):
    table = get.spread(adata)
    assert len(table) == 5 * 6
    domains = table.groupby("domain")[["effective_samples", "effective_batches"]].first()
    np.testing.assert_allclose(domains.loc[["3", "4"]], [[1, 1], [2, 1]])
    assert (domains.loc[["0", "1", "2"]] > [5.5, 2.9]).all(axis=None)
    row = table.set_index(["domain", "sample"]).loc["4", "b0"]
    assert row[["batch", "n_spots", "share_of_sample", "share_of_domain"]].tolist() == [
        *("q", 30, 0.1, 0.5)
    ]


def test_a_small_sample_counts_as_much_as_a_large_one(adata):
    small = adata[(adata.obs["sample"] != "b0") | (np.arange(adata.n_obs) % 300 < 30)].copy()
    assert get.spread(small).query("domain == '4'")["effective_samples"].max() == pytest.approx(2)


def test_other_samples_and_names_are_followed(adata):
    adata.rename_categories("fsplbm_domain", list("vwxyz"))
    table = get.spread(adata, "patient")
    assert table.query("domain == 'z'")["share_of_domain"].tolist() == [0, 1, 0]


def test_the_plot_shows_the_table(adata):
    shares, bars, *_ = pl.spread(adata, show=False)
    table = get.spread(adata)
    expected = table.pivot(index="sample", columns="domain", values="share_of_sample")
    np.testing.assert_allclose(shares.images[0].get_array().filled(0), expected)
    assert shares.get_yticklabels()[2].get_text() == "q: a2"
    heights = [bar.get_height() for bar in bars.patches]
    np.testing.assert_allclose(heights, table.groupby("domain")["effective_batches"].first())


def test_a_single_section_has_no_spread(adata):
    adata.uns["fsplbm"]["params"] = {"flavor": "tissue"}
    with pytest.raises(ValueError, match="`sample_key`"):
        get.spread(adata)
