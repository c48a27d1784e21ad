import os
from pathlib import Path

import anndata
import matplotlib.pyplot as plt
import pytest
from support import fitted, small_tissue

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(params=["tissue", "paper"])
def flavor(request):
    return request.param


@pytest.fixture
def adata():
    return small_tissue()


@pytest.fixture
def result(flavor):
    return fitted(flavor)


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("FSPLBM_DATA")
    if not folder or not (Path(folder) / "sections").is_dir():
        pytest.skip("FSPLBM_DATA does not name the folder of real sections; see data/README.md")
    return Path(folder)


@pytest.fixture(scope="session")
def load_section(real_data):
    def load(name):
        import scanpy as sc

        section = anndata.read_h5ad(real_data / "sections" / f"{name}.h5ad")
        sc.pp.filter_cells(section, min_counts=1)
        sc.pp.filter_genes(section, min_cells=10)
        sc.pp.normalize_total(section)
        sc.pp.log1p(section)
        return section

    return load
