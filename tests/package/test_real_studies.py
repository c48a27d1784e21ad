"""A real slide of bins, and real cohorts, with nothing given."""

import anndata
import numpy as np
import pandas as pd
import pytest

import fsplbm
from benchmarks import kidney, patients
from benchmarks.common import GROUPS, fit, load_counts

pytestmark = pytest.mark.usefixtures("real_data")


def test_the_kidneys_tubules_are_resolved_in_two_sizes_of_bin():
    adata = load_counts("visium_hd_kidney", "unlabelled")
    inside, (large, to_small) = kidney.structures(adata), kidney.doubled(adata)
    assert fit(adata)["n_domains"] <= 20
    scores = kidney.best_f1(inside, adata.obs["fsplbm_domain"].cat.codes)
    assert (scores > [0.76, 0.75, 0.83, 0.65, 0.70, 0.45]).all()
    fit(large)
    coarse = kidney.best_f1(inside, to_small(large.obs["fsplbm_domain"].cat.codes.to_numpy()))
    assert (coarse > [0.66, 0.65, 0.73, 0.55, 0.60, 0.35]).all()


@pytest.mark.parametrize(("batch_key", "most"), [("patient", 0.25), (None, 0.35)])
def test_the_synoviums_domains_cross_its_patients(batch_key, most):
    adata, scores = load_counts("st_synovium", "cohorts"), []
    for seed in range(3):
        fit(adata, n_modules=1, library_key="sample", batch_key=batch_key, random_state=seed)
        scores.append(patients.across_patients(adata.obs, adata.obs["fsplbm_domain"]))
    following, infiltrate, mean = pd.DataFrame(scores).mean()
    assert following < most
    assert infiltrate > 0.47 and mean > 0.32


@pytest.mark.parametrize("spread", [0.0, 0.6])
def test_white_matter_that_one_section_lacks_is_not_smeared_over_it(spread):
    *_, found, smeared = patients.cut_out("WM", spread).values()
    assert found > 0.9 and smeared < 0.03


def test_a_gene_that_ovulation_induces_counts_in_the_ovaries(real_data):
    sections = [
        anndata.read_h5ad(real_data / "sections" / f"{name}.h5ad") for name in GROUPS["other"][-3:]
    ]
    adata = anndata.concat(sections, label="section", index_unique="-")
    fit(adata, library_key="section")
    assert "fsplbm_measured" not in adata.varm
    assert np.any(adata.varm["fsplbm_patterns"][adata.var_names == "Sult1e1"])
    assert "Sult1e1" in set(fsplbm.get.markers(adata, n_genes=50)["gene"])
