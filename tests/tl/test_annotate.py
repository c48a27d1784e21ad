import anndata
import numpy as np
import pandas as pd
import pytest
from support import refused
from tissues import bands, quietly

import fsplbm
from fsplbm.tl._annotate import _evidence
from fsplbm.tl._gene_names import Universe

# Gene g is high in band g mod 6, and there are four bands.
LISTS = {f"band {k}": [f"Gene{g}" for g in range(k, 30, 6)] for k in range(6)}


@pytest.fixture(scope="module")
def _banded():
    adata = bands(side=30, depth=1000, n_genes=600, gap=0.8)
    adata.var_names = "Gene" + adata.var_names
    return quietly(adata, 4)


@pytest.fixture
def banded(_banded):
    return _banded.copy()


def test_domains_take_their_lists_names_and_the_rest_none(banded, tmp_path):
    fsplbm.tl.annotate(banded, {name: LISTS[name] for name in LISTS if name != "band 3"})
    banded.write_h5ad(tmp_path / "named.h5ad")
    banded = anndata.read_h5ad(tmp_path / "named.h5ad")
    expected = ("band " + banded.obs["true_domain"].astype(str)).replace("band 3", "none")
    assert (banded.obs["fsplbm_name"].astype(object).fillna("none") == expected).mean() > 0.99
    evidence = fsplbm.get.annotation(banded)
    assert len(evidence) == 4 * 5
    for row in evidence.query("chosen").itertuples():
        assert set(row.genes.split(";")) == set(LISTS[row.name])


def test_lists_of_another_organ_name_nothing(banded):
    rng = np.random.default_rng(0)
    flat = banded.var_names[np.arange(600) % 6 > 3]
    lists = {f"type {k}": [*rng.choice(flat, 7), rng.choice(banded.var_names)] for k in range(20)}
    with pytest.warns(UserWarning, match="No list stands out"):
        fsplbm.tl.annotate(banded, lists)
    assert banded.obs["fsplbm_name"].isna().all()
    with refused(banded, "Only 0 of 600 genes"):
        fsplbm.tl.annotate(banded, {"liver": ["ALB", "APOA1"]})


def test_a_tie_gives_no_name(banded):
    fsplbm.tl.annotate(
        banded, {"one": LISTS["band 0"], "same": LISTS["band 0"], "b": LISTS["band 1"]}
    )
    assert list(banded.obs["fsplbm_name"].cat.categories) == ["b"]


def test_another_case_matches_and_new_domains_lose_the_names(banded):
    with pytest.warns(UserWarning, match="letter case"):
        fsplbm.tl.annotate(banded, {name: map(str.upper, own) for name, own in LISTS.items()})
    assert banded.obs["fsplbm_name"].nunique() == 4
    fsplbm.tl.merge(banded, ["0", "1"])
    assert "fsplbm_name" not in banded.obs
    with pytest.raises(ValueError, match="no annotation"):
        fsplbm.get.annotation(banded)


def test_each_domains_term_is_its_own_list(banded):
    fsplbm.tl.enrich(banded, LISTS, of="domains")
    terms = fsplbm.get.enrichment(banded, max_p_adjusted=0.05).set_index("domain")["term"]
    found = banded.obs["fsplbm_domain"].map(terms).astype(str)
    assert (found == "band " + banded.obs["true_domain"].astype(str)).mean() > 0.99
    ax = fsplbm.pl.enrichment(banded, "2", show=False)
    assert [ax.get_xlabel(), ax.get_yticklabels()[0].get_text()] == ["domain", terms["2"]]


def test_a_trace_of_another_domains_genes_names_nothing():
    genes = pd.Index([f"Gene{g}" for g in range(2000)])
    scores = np.zeros((3, 2000))
    scores[0, :5], scores[1, :5], scores[2, :5] = 0.9, 0.3, 0.03
    scores[2, 5:10] = 0.035
    evidence = _evidence({"plasma cells": set(genes[:5])}, Universe(genes, set(genes)), scores)
    assert evidence["chosen"].tolist() == [True, True, False]
    assert (evidence["p_adjusted"] < 0.01).all()
