import numpy as np
import pytest
from cohorts import counted, in_b
from matplotlib.colors import to_hex

from fsplbm import get, pl, tl


def test_each_panel_shows_its_domains_genes_and_names_the_best():
    adata = counted(change=in_b(4, np.arange(5), "1"))
    adata.var["symbol"] = adata.var_names.str.upper()
    adata.rename_categories("fsplbm_domain", ["rim", "core", "edge"])
    tl.compare_genes(adata, "condition")
    titles = [ax.get_title().split("\n")[0] for ax in pl.volcano(adata, show=False)]
    assert titles == ["whole tissue", "domain rim", "domain core", "domain edge"]

    ax = np.ravel(pl.volcano(adata, "core", n_genes=3, gene_symbols="symbol", show=False))[0]
    tests = get.gene_comparison(adata).query("domain == 'core'").dropna(subset="p_value")
    found = tests.query("p_adjusted <= 0.05")
    others, coloured = ax.collections
    points = np.column_stack([found["log2_fold_change"], -np.log10(found["p_value"])])
    np.testing.assert_allclose(coloured.get_offsets(), points)
    assert len(others.get_offsets()) == len(tests) - len(found)
    assert [text.get_text() for text in ax.texts] == found["gene"].str.upper().tolist()[:3]
    legend = ax.get_legend()
    assert legend.get_texts()[0].get_text() == "special to a domain"
    assert to_hex(coloured.get_facecolors()[0]) == "#d55e00"
    with pytest.raises(ValueError, match="no domain 'cortex'"):
        pl.volcano(adata, "cortex")


def test_without_p_values_the_panel_says_why():
    adata = counted((1, 1))
    with pytest.warns(UserWarning, match="only one sample"):
        tl.compare_genes(adata, "condition")
    ax = pl.volcano(adata, show=False)[0]
    assert "one sample in a condition" in " ".join(ax.texts[0].get_text().split())
