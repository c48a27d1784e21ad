import logging

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from support import accuracy, assert_same_as_clean, domains, fit, options, refused, slots_of

import fsplbm


def test_slots(result):
    record, posterior = result.uns["fsplbm"], result.obsm["fsplbm_posterior"]
    assert accuracy(result) == 1
    assert list(result.obs["fsplbm_domain"].cat.categories) == ["0", "1", "2"]
    assert list(result.var["fsplbm_module"].cat.categories) == ["0", "1", "2"]
    assert result.obs["fsplbm_domain"].value_counts(sort=False).is_monotonic_decreasing
    np.testing.assert_array_equal(posterior.argmax(axis=1), result.obs["fsplbm_domain"].cat.codes)
    np.testing.assert_array_equal(posterior.max(axis=1), result.obs["fsplbm_confidence"])
    means = pd.DataFrame(result.obsm["fsplbm_scores"]).groupby(domains(result)).mean()
    np.testing.assert_allclose(record["block_means"], means, atol=0.01)
    assert record["format_version"] == 3
    assert record["convergence"]["converged"]
    assert record["beta"] > 1
    assert record["gamma"] > 0


@pytest.mark.parametrize("counts", [(1, 1), (2, 5), (5, 2), (12, None), (None, 12)])
def test_counts_that_are_given_are_kept(adata, flavor, counts):
    fsplbm.tl.coclust(adata, *counts, flavor=flavor)
    found = adata.obs["fsplbm_domain"].nunique(), adata.var["fsplbm_module"].nunique()
    assert found == tuple(count or 3 for count in counts)


def test_copy_leaves_the_original_alone(adata, flavor):
    before = slots_of(adata)
    assert_same_as_clean(fsplbm.tl.coclust(adata, copy=True, **options(flavor)), flavor)
    assert slots_of(adata) == before


def test_beta_zero_needs_no_coordinates(adata, flavor):
    del adata.obsm["spatial"]
    with refused(adata, "beta=0"):
        fit(adata, flavor)
    assert accuracy(fit(adata, flavor, beta=0)) > 0.95
    assert not adata.obsp


def test_strengths_can_be_set(adata, flavor):
    assert fit(adata, flavor, beta=0.25).uns["fsplbm"]["beta"] == 0.25
    with pytest.warns(UserWarning, match="Only one domain"):
        assert fit(adata, flavor, gamma=100).uns["fsplbm"]["gamma"] == 100
    assert fit(adata, "tissue", pooling=1).uns["fsplbm"]["pooling"] == 1


def test_exhaustive_selection(adata, flavor):
    assert accuracy(fit(adata, flavor, selection="icl", max_domains=4, max_modules=4)) == 1


def test_an_answer_on_the_bound_warns(adata, flavor):
    with pytest.warns(UserWarning, match="Raise `max_domains`"):
        fit(adata, flavor, max_domains=2)


def test_the_log_names_the_graph_and_the_values(adata, caplog):
    with caplog.at_level(logging.INFO, "fsplbm"):
        fit(adata, "tissue", layer="counts")
    assert "Graph: square" in caplog.text
    assert "Values: counts" in caplog.text


def test_highly_variable_genes_are_followed_by_default(adata, flavor):
    adata.var["highly_variable"] = chosen = np.arange(300) < 200
    assert fit(adata, flavor).var["fsplbm_module"][~chosen].isna().all()
    assert_same_as_clean(fit(adata, flavor, mask_var=None), flavor)
    fit(adata, flavor, mask_var=adata.var["highly_variable"][::-1])
    assert adata.var["fsplbm_module"][~chosen].isna().all()


@pytest.mark.parametrize(
    ("arguments", "match"),
    [
        ({"n_domains": 5000}, "limit of"),
        ({"n_domains": 0}, "at least 1"),
        ({"n_domains": 2.5}, "integer"),
        ({"n_domains": 6, "max_domains": 4}, "above `max_domains=4`"),
        ({"flavor": "fast"}, "'fast'"),
        ({"beta": -1}, "at least 0"),
        ({"gamma": np.nan}, "finite"),
        ({"gamma": 1, "selection": "icl"}, "drop it"),
        ({"pooling": 2, "beta": 0}, "`pooling` needs"),
        ({"spatial_update": "once"}, "flavor='paper'"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"layer": "raw"}, "which has: 'counts'"),
        ({"mask_var": [1, 2]}, "True or False"),
        ({"mask_var": np.zeros(300, bool)}, "selects no gene"),
        ({"library_key": "slide"}, "not in `adata.obs`"),
        ({"key_added": "a/b"}, "without '/'"),
        ({"key_added": "mine"}, "holds something else"),
        ({"table_key": "table"}, "for SpatialData"),
    ],
)
def test_bad_arguments_are_refused(adata, arguments, match):
    adata.uns["mine"] = {"precious": 1}
    with refused(adata, match, (ValueError, TypeError)):
        fsplbm.tl.coclust(adata, **arguments)


def test_the_estimator_agrees_and_follows_scikit_learn(result, flavor):
    model = clone(fsplbm.FSpLBM(**options(flavor)))
    labels = model.fit_predict(result.X, coordinates=result.obsm["spatial"])
    np.testing.assert_array_equal(labels.astype(str), domains(result))
    np.testing.assert_array_equal(model.column_labels_, result.var["fsplbm_module"].cat.codes)
    np.testing.assert_array_equal(
        model.predict(result.X, coordinates=result.obsm["spatial"]), labels
    )
    with pytest.raises(ValueError, match="expecting 300 features"):
        model.predict(result.X[:, :5])
    with pytest.raises(ValueError, match="beta=0"):
        model.fit(result.X)


def test_a_default_selection_of_rare_genes_warns(adata, recwarn):
    adata.X[:, :60] *= np.random.default_rng(0).random((256, 60)) < 0.3
    adata.var["highly_variable"] = np.arange(300) < 60
    for more, expected in (({"mask_var": "highly_variable"}, False), ({}, True)):
        fit(adata, "tissue", 3, **more)
        assert any("mask_var=None" in str(caught.message) for caught in recwarn) == expected
