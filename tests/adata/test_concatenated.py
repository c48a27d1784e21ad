"""Separate fits number their domains differently, so their labels must never be pooled."""

from functools import cache

import anndata
import pandas as pd
import pytest
from support import fit, refused, small_tissue

from fsplbm import get, tl

REMEDY = "Fit the joined sections together"


@cache
def section(seed, count=3):
    return fit(small_tissue(seed, n_spots=144, n_genes=90), "tissue", count, count)


def joined(parts, uns_merge="first"):
    return anndata.concat(
        parts, join="outer", merge="first", uns_merge=uns_merge, label="part", index_unique="-"
    )


def assert_refused(adata):
    for call in (get.proportions, get.pseudobulk, get.spread, tl.compare, tl.compare_genes):
        with refused(adata, REMEDY):
            call(adata, "part")
    with refused(adata, REMEDY):
        get.blocks(adata)


@pytest.mark.parametrize("uns_merge", [None, "unique", "first", "same", "only"])
@pytest.mark.parametrize("count", [2, 3])
def test_separate_fits_are_refused(uns_merge, count):
    assert_refused(joined([section(0), section(1, count)], uns_merge))


def test_parts_of_separate_fits_are_refused():
    assert_refused(joined([section(0)[:60], section(1)[:60]]))
    assert_refused(joined([section(0), section(1)])[144:].copy())


def test_results_from_before_the_stamp_are_refused():
    adata = joined([section(0), section(1)])
    del adata.obsm["fsplbm_stamp"], adata.uns["fsplbm"]["stamp"]
    assert_refused(adata)


def test_the_remedy_works():
    adata = fit(joined([section(0), section(1, 2)]), "tissue", 3, 3, library_key="part")
    assert get.proportions(adata, "part").shape == (2, 3)


def test_one_fit_may_be_joined_again_and_with_its_predictions():
    whole = section(0)
    pd.testing.assert_frame_equal(get.blocks(joined([whole[:60], whole[60:]])), get.blocks(whole))
    queries = [tl.predict(section(seed), whole, copy=True) for seed in (1, 2)]
    for parts in (queries, [whole, *queries], [*queries, whole]):
        assert len(get.proportions(joined(parts), "part")) == len(parts)
