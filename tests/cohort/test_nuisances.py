"""Depth, composition and bent borders, with the domains planted and on real counts."""

import warnings

import numpy as np
import pytest
import scanpy as sc
from cohorts import counted, in_b, relabel
from scipy import sparse, stats
from support import fit

import fsplbm
from benchmarks import thinning
from benchmarks.common import load_counts
from fsplbm import get, tl
from fsplbm._cohort import patches

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GENES = np.arange(400)
MODULE_0 = GENES[::5]


def discoveries(adata, **more):
    tl.compare(adata, "condition", **more)
    table = get.comparison(adata).query("p_adjusted <= 0.05")
    return set(zip(table["domain"], table["module"], strict=True))


def by_scores(adata):
    adata = adata.copy()
    del adata.X
    with pytest.warns(UserWarning, match="The data give no counts"):
        return discoveries(adata)


def test_depth_makes_no_discovery_though_it_moves_the_scores():
    cohorts = [counted(seed=seed, change=in_b(0.25)) for seed in range(10)]
    assert sum(bool(discoveries(adata)) for adata in cohorts) <= 1
    assert all(by_scores(adata) for adata in cohorts[:3])


def test_a_module_that_halves_moves_no_other():
    cohorts = [counted(seed=seed, change=in_b(0.5, MODULE_0, "0")) for seed in range(30)]
    found = [discoveries(adata) for adata in cohorts]
    assert all(("0", "0") in own for own in found)
    # Beside one true discovery, Benjamini and Hochberg's method allows another in a tenth.
    assert sum(len(own) > 1 for own in found) <= stats.binom.ppf(0.95, len(found), 0.1)
    assert all(len(by_scores(adata)) > 1 for adata in cohorts[:3])


def test_a_module_that_differs_keeps_its_scale():
    """Or one that differs by chance would stand out against the other modules' variances."""

    def spread_of_controls(factor):
        adata = counted(sizes=(4, 1))
        adata.X = sparse.csr_matrix(adata.X.toarray() * in_b(factor, MODULE_0)(adata.obs, GENES))
        with warnings.catch_warnings(action="ignore"):
            tl.compare(adata, "condition", redraw=False)
        values = get.comparison(adata, per_sample=True).query("module == '0' and condition == 'a'")
        return values.groupby("domain", observed=True)["value"].var().mean() ** 0.5

    assert spread_of_controls(2) == pytest.approx(spread_of_controls(1), rel=0.1)


def test_an_effect_is_in_the_units_of_the_scores():
    adata = counted(change=in_b(0.5, np.arange(2, 400, 5), "0"))
    tl.compare(adata, "condition")
    inside = adata[adata.obs["fsplbm_domain"] == "0"]
    scores, changed = inside.obsm["fsplbm_scores"][:, 2], inside.obs["condition"] == "b"
    effect = scores[changed].mean() - scores[~changed].mean()
    assert get.comparison(adata)["effect"][0] == pytest.approx(effect, rel=0.25)


def test_counts_are_recovered_from_normalised_values():
    adata = counted(change=in_b(0.25))
    tl.compare(adata, "condition")
    expected = get.comparison(adata)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    tl.compare(adata, "condition")
    np.testing.assert_allclose(get.comparison(adata)["p_value"], expected["p_value"], rtol=1e-3)


def own_domain(factor=0.3, **more):
    """Where 30 genes change, the fit has made a domain of its own."""
    adata = counted(change=in_b(factor, MODULE_0[:30], "0"), **more)
    return relabel(adata, (adata.obs["condition"] == "b") & (adata.obs["fsplbm_domain"] == "0"), 3)


@pytest.mark.parametrize("in_patches", [False, True])
def test_a_domain_made_by_expression_is_no_abundance(in_patches, monkeypatch):
    if in_patches:
        for name in ("_PATCHES", "_PER_SAMPLE", "_ENTRIES"):
            monkeypatch.setattr(patches, name, 40)
    adata = own_domain()
    with pytest.warns(
        UserWarning, match="The fitted domains '0', '3' differ.*is gone.*`redraw=False`"
    ):
        found = discoveries(adata)
    assert found
    assert {module for _, module in found} == {"0"}
    shares = get.comparison(adata).query("kind == 'abundance'").set_index("domain")
    assert shares["note"].str.contains("cannot tell").to_dict() == {
        "0": True,
        "1": False,
        "2": False,
        "3": True,
    }
    assert shares["p_value"].isna().equals(shares["note"] != "")
    assert (adata.obs["fsplbm_compared"] != adata.obs["fsplbm_domain"]).mean() > 0.1

    with pytest.warns(UserWarning, match="could not be tested"):
        assert discoveries(adata, redraw=False) >= {("0", None), ("3", None)}
    assert "fsplbm_compared" not in adata.obs


def test_genes_are_found_though_they_made_a_domain():
    adata = own_domain()
    with warnings.catch_warnings(action="ignore"):
        tl.compare_genes(adata, "condition")
    found = get.gene_comparison(adata).query("p_adjusted <= 0.05 and domain != 'whole tissue'")
    is_planted = found["gene"].isin(adata.var_names[MODULE_0[:30]])
    assert found["gene"][is_planted].nunique() >= 27
    assert is_planted.mean() >= 0.9


@pytest.mark.parametrize("genes", [False, True])
def test_borders_that_are_blurred_where_it_is_shallow_make_no_discovery(genes):
    adata = counted(n_spots=600, change=in_b(0.25))
    codes = adata.obs["fsplbm_domain"].cat.codes
    swapped = (adata.obs["condition"] == "b") & (np.arange(adata.n_obs) % 5 == 0)
    relabel(adata, swapped, (codes + 1) % 3)
    test, table = (tl.compare_genes, get.gene_comparison) if genes else (tl.compare, get.comparison)
    for redraw in (True, False):
        test(adata, "condition", redraw=redraw)
        assert (table(adata)["p_adjusted"].min() > 0.05) == redraw
        assert "fsplbm_compared" not in adata.obs


def test_a_change_is_found_beside_a_difference_in_depth():
    def change(obs, genes):
        return in_b(0.25)(obs, genes) * in_b(0.5, MODULE_0, "0")(obs, genes)

    assert ("0", "0") in discoveries(counted(change=change))


def test_labels_that_the_user_gave_are_not_redrawn():
    adata = own_domain()
    adata.obs["drawn"] = adata.obs["fsplbm_domain"]
    adata.uns["fsplbm"]["params"]["known_key"] = "drawn"
    with pytest.warns(UserWarning, match="could not be tested"):
        assert ("3", None) in discoveries(adata)


def test_a_domain_that_is_really_smaller_is_an_abundance():
    adata = counted(n_spots=300)
    lost = (adata.obs["condition"] == "b") & (adata.obs["fsplbm_domain"] == "0")
    adata = adata[~lost | (lost.cumsum() % 100 < 25)].copy()
    assert ("0", None) in discoveries(adata)
    assert set(get.comparison(adata)["note"]) == {""}


def test_a_fit_is_compared_by_its_counts(flavor):
    adata = fsplbm.datasets.simulate(4, n_spots=100, n_genes=90, n_samples=2, sample_sd=0)
    for more in ({}, {"library_key": "sample"}):
        tl.compare(fit(adata, flavor, 3, 3, **more), "condition", sample_key="sample")
        assert adata.uns["fsplbm"]["comparison"]["from_counts"]


class TestOnRealCounts:
    @pytest.fixture(autouse=True)
    def quietly(self):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield

    def fitted(self, cohort):
        return fit(cohort, "tissue", library_key="sample")

    def test_shallower_cells_make_no_discovery(self, real_data):
        section, alarms = load_counts("merfish_hypothalamus_09"), np.zeros(2)
        for seed in range(4):
            adata = self.fitted(thinning.shallower(thinning.dealt(section, seed), 0.25, seed))
            tl.compare_genes(adata, "condition")
            alarms += bool(discoveries(adata)), get.gene_comparison(adata)["p_adjusted"][0] < 0.05
        assert alarms.max() <= 1

    def test_a_layers_halved_markers_are_activity_and_not_abundance(self, real_data):
        section = load_counts("dlpfc_151673")
        genes, adata = thinning.top_genes(section, "L3", 60), thinning.dealt(section, 0)
        adata = self.fitted(thinning.scaled(adata, thinning.treated(adata, "L3"), genes, 0.5, 0))
        modules = {module for _, module in discoveries(adata)}
        assert None not in modules
        assert modules & set(adata.var["fsplbm_module"][genes])
