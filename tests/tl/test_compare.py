from functools import cache

import anndata
import numpy as np
import pandas as pd
import pytest
from cohorts import assign, planted, without_domain, without_modules
from scipy import stats
from support import fit

import fsplbm
from fsplbm import get, tl

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Writing zarr")


def compared(adata, **more):
    tl.compare(adata, "condition", **more)
    return get.comparison(adata)


def block(table, domain="0", module="0"):
    return table[(table["domain"] == domain) & (table["module"] == module)].iloc[0]


def shift(adata, per_sample):
    adata.obsm["fsplbm_scores"] += np.asarray(per_sample)[adata.obs["sample"].cat.codes, None]


@cache
def fitted_cohort():
    adata = fsplbm.datasets.simulate(
        4, n_spots=256, n_genes=300, n_samples=4, effect=0.6, sample_sd=0.1
    )
    return fit(adata, "tissue", 3, 3)


def test_a_planted_rise_is_found_from_counts_to_table():
    adata = fitted_cohort().copy()
    top = compared(adata, sample_key="sample").iloc[0]
    assert (top["kind"], top["contrast"]) == ("activity", "treated vs control")
    assert top["p_adjusted"] < 0.05
    assert 0 < top["ci_low"] < top["effect"] < top["ci_high"]
    assert adata.obs["true_domain"][adata.obs["fsplbm_domain"] == top["domain"]].mode()[0] == "0"
    assert adata.var["true_module"][adata.var["fsplbm_module"] == top["module"]].mode()[0] == "0"


def test_a_lone_test_is_students_t_on_the_samples_means():
    adata = planted(n_domains=1, n_modules=1, effect=0.3)
    row = block(compared(adata))
    means = adata.obsm["fsplbm_scores"].reshape(2, 4, -1).mean(axis=2, dtype=float)
    expected = stats.ttest_ind(means[1], means[0])
    assert row["p_value"] == pytest.approx(expected.pvalue)
    assert (row["ci_low"], row["ci_high"]) == pytest.approx(expected.confidence_interval())
    values = get.comparison(adata, per_sample=True).query("kind == 'activity'")["value"]
    np.testing.assert_allclose(values, means.ravel())


def test_a_donor_under_both_conditions_makes_a_paired_test():
    adata = planted(n_domains=1, n_modules=1, effect=0.3)
    assign(adata, "donor", list("abcdabcd"))
    shift(adata, [0, 3, 6, 9] * 2)
    means = adata.obsm["fsplbm_scores"].reshape(2, 4, -1).mean(axis=2, dtype=float)
    expected = pytest.approx(stats.ttest_rel(means[1], means[0]).pvalue)
    assert block(compared(adata, sample_key="donor"))["p_value"] == expected
    assert block(compared(adata, covariates="donor"))["p_value"] == expected
    assign(adata, "donor", [1, 2, 3, 4] * 2)
    with pytest.warns(UserWarning, match="fitted as a straight line"):
        compared(adata, covariates=["donor"])
    assign(adata, "donor", list("abcdabce"))
    with pytest.warns(UserWarning, match="add nothing to the effects: 'd', 'e'"):
        compared(adata, sample_key="donor")


def test_sections_of_a_donor_count_once():
    adata = planted()
    assign(adata, "donor", list("aabbccdd"))
    assert set(compared(adata, sample_key="donor")["n_samples"]) == {4}


def test_no_effect_seldom_gives_a_discovery():
    tables = [compared(planted(seed=seed)) for seed in range(60)]
    assert sum(table["p_adjusted"].min() < 0.05 for table in tables) <= 7
    activity = pd.concat(tables).query("kind == 'activity'")
    assert 0.025 < (activity["p_value"] < 0.05).mean() < 0.075


def test_moderation_narrows_intervals_but_spares_an_unusually_variable_block():
    adata = planted(n_domains=6, n_modules=8)
    noisy = np.array([3, -3, 1, -1, 2, -2, 0, 0])[adata.obs["sample"].cat.codes]
    adata.obsm["fsplbm_scores"][:, 0] += noisy * (adata.obs["fsplbm_domain"] == "0").to_numpy()
    table = compared(adata)
    values = get.comparison(adata, per_sample=True).query("kind == 'activity'")
    plain = values.groupby(["domain", "module"])["value"].apply(
        lambda own: np.ptp(stats.ttest_ind(own[4:], own[:4]).confidence_interval())
    )
    widths = table.set_index(["domain", "module"]).eval("ci_high - ci_low")[plain.index]
    assert (widths / plain).median() < 0.97
    assert (widths / plain)["0", "0"] == pytest.approx(1, abs=0.03)


def test_a_variance_that_is_small_by_luck_makes_no_discovery():
    adata = planted(n_domains=6, n_modules=8)
    spots = (adata.obs["fsplbm_domain"] == "0").to_numpy()
    scores, samples = adata.obsm["fsplbm_scores"], adata.obs["sample"].cat.codes[spots].to_numpy()
    scores[spots, 0] -= pd.Series(scores[spots, 0]).groupby(samples).transform("mean")
    scores[spots, 0] += np.array([0, 0.02, 0, 0.02, 0.42, 0.4, 0.42, 0.4])[samples]
    table = compared(adata).query("kind == 'activity'").eval("width = ci_high - ci_low")
    assert block(table)["width"] / table["width"].median() == pytest.approx(0.7**0.5, abs=0.03)


def test_many_modules_do_not_drown_an_abundance():
    few, many = (compared(planted(n_modules=count)) for count in (3, 60))
    shares = many.query("kind == 'abundance'")
    np.testing.assert_allclose(shares["p_value"], few.query("kind == 'abundance'")["p_value"])
    adata = planted(n_modules=60)
    lost = (adata.obs["condition"] == "b") & (adata.obs["fsplbm_domain"] == "0")
    top = compared(adata[~lost | (np.arange(adata.n_obs) % 4 == 0)].copy()).iloc[0]
    assert (top["kind"], top["domain"]) == ("abundance", "0")
    assert top["p_adjusted"] == pytest.approx(top["p_value"] * 3 * 4)


def test_three_conditions_and_a_reference():
    adata = planted(sizes=(3, 3, 3), effect=2)
    table = compared(adata, reference="b").set_index(["contrast", "domain", "module"])
    assert table.loc[("a vs b", "0", "0"), "effect"] == pytest.approx(-2, abs=0.5)
    assert table.loc[("c vs b", "0", "0"), "effect"] == pytest.approx(0, abs=0.5)
    np.testing.assert_allclose(table["p_adjusted"], stats.false_discovery_control(table["p_value"]))


@pytest.mark.parametrize("as_batch", [False, True])
def test_an_unbalanced_covariate_or_batch_is_adjusted_for(as_batch):
    adata = planted()
    run = np.array([0, 0, 0, 1, 0, 1, 1, 1])
    assign(adata, "run", run)
    shift(adata, 4 * run)
    assert block(compared(adata))["effect"] > 1.5
    if as_batch:
        adata.uns["fsplbm"]["params"]["batch_key"] = "run"
    assert abs(block(compared(adata, covariates=[] if as_batch else ["run"]))["effect"]) < 0.5


def test_a_confounded_batch_gives_effects_without_p_values():
    adata = planted(sizes=(2, 2, 2), effect=2)
    adata.uns["fsplbm"]["params"]["batch_key"] = "run"
    assign(adata, "run", list("xyzzxy"))
    with pytest.warns(UserWarning, match="confounded with the batch.* how 'b' differs"):
        table = compared(adata)
    confounded = table[table["contrast"] == "b vs a"]
    assert confounded[["p_value", "p_adjusted", "ci_low"]].isna().all(axis=None)
    assert block(confounded)["effect"] == pytest.approx(2, abs=0.6)
    assert table.loc[table["contrast"] == "c vs a", "p_adjusted"].notna().all()


def test_a_batch_for_each_sample_is_variation_between_samples():
    adata = planted()
    expected = compared(adata)
    adata.uns["fsplbm"]["params"]["batch_key"] = "sample"
    pd.testing.assert_frame_equal(compared(adata), expected)


@pytest.mark.parametrize("sizes", [(1, 1), (4, 1)])
def test_one_sample_in_a_condition(sizes):
    with pytest.warns(UserWarning, match="only one sample in .*'b'"):
        table = compared(planted(sizes=sizes, effect=2))
    assert table[["ci_low", "ci_high", "p_value", "p_adjusted"]].isna().all(axis=None)
    assert set(table["note"]) == {"one sample in a condition"}
    assert block(table)["effect"] == pytest.approx(2, abs=0.8)


def test_a_domain_of_one_condition_differs_in_abundance_only():
    adata = planted()
    adata = adata[(adata.obs["fsplbm_domain"] != "2") | (adata.obs["condition"] == "b")].copy()
    with pytest.warns(UserWarning, match="could not be tested in the domains '2'"):
        table = compared(adata)
    assert tuple(table.iloc[0][["kind", "domain"]]) == ("abundance", "2")
    assert table["effect"][0] > 3
    assert table["p_adjusted"][0] < 0.01
    assert np.isnan(block(table, "2")["effect"])


def test_missing_domains_scores_and_conditions_are_left_out():
    adata = planted()
    sample = adata.obs["sample"].cat.codes.to_numpy()
    adata.obsm["fsplbm_scores"][sample == 0, 1] = np.nan
    without_domain(adata, (sample == 1) & (adata.obs["fsplbm_domain"] == "2").to_numpy())
    adata.obs.loc[sample == 7, "condition"] = np.nan
    with pytest.warns(UserWarning, match="missing for 300 spots, in the samples 'b3'"):
        table = compared(adata)
    assert table["p_adjusted"].notna().all()
    assert [block(table, *pair)["n_samples"] for pair in ("00", "01", "20", "21")] == [7, 6, 6, 5]


def test_a_result_without_modules_has_abundances():
    assert list(compared(without_modules(planted()))["kind"]) == ["abundance"] * 3


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"condition_key": "nope"}, "`condition_key='nope'` is not in"),
        ({"condition_key": "same"}, "two conditions or more"),
        ({"reference": "z"}, "Choose from: 'a', 'b'"),
        ({"sample_key": "barcode"}, "Spots are not replicates"),
        ({"covariates": ["sample"]}, "'sample' is confounded with the condition"),
    ],
)
def test_bad_arguments(more, message):
    adata = planted()
    adata.obs["same"], adata.obs["barcode"] = "x", adata.obs_names
    with pytest.raises(ValueError, match=message):
        tl.compare(adata, **({"condition_key": "condition"} | more))
    with pytest.raises(ValueError, match=r"Run `fsplbm\.tl\.compare`"):
        get.comparison(adata)


def test_the_samples_must_be_known():
    with pytest.raises(ValueError, match="`sample_key`"):
        tl.compare(fitted_cohort(), "condition")


@pytest.mark.parametrize("form", ["h5ad", "zarr", "lazy"])
def test_the_comparison_survives_a_file(form, tmp_path):
    adata = planted()
    expected = compared(adata), get.comparison(adata, per_sample=True)
    if form == "h5ad":
        adata.write_h5ad(tmp_path / "a.h5ad")
        back = anndata.read_h5ad(tmp_path / "a.h5ad")
    else:
        adata.write_zarr(tmp_path / "a.zarr")
        read = anndata.read_zarr if form == "zarr" else anndata.experimental.read_lazy
        back = read(tmp_path / "a.zarr")
    pd.testing.assert_frame_equal(get.comparison(back), expected[0])
    pd.testing.assert_frame_equal(get.comparison(back, per_sample=True), expected[1])
    pd.testing.assert_frame_equal(compared(back), expected[0])


def test_the_table_follows_renaming_and_notices_subsetting():
    adata = planted(effect=2)
    compared(adata)
    adata.rename_categories("fsplbm_domain", ["cortex", "medulla", "rim"])
    assert get.comparison(adata)["domain"][0] == "cortex"
    with pytest.warns(UserWarning, match="subset or concatenated after the comparison"):
        get.comparison(adata[:900])


def test_proportions_are_a_crosstab():
    adata = planted()
    without_domain(adata, np.arange(adata.n_obs) % 7 == 0)
    for normalize, theirs in (("group", "index"), ("domain", "columns"), (None, False)):
        expected = pd.crosstab(adata.obs["sample"], adata.obs["fsplbm_domain"], normalize=theirs)
        table = get.proportions(adata, "sample", normalize=normalize)
        np.testing.assert_allclose(table, expected)
        assert list(table.index) == list(expected.index)
    with pytest.raises(ValueError, match=r"pd\.cut"):
        get.proportions(adata, "fsplbm_confidence")
