import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import adjacency_of

from fsplbm import datasets, metrics
from fsplbm.datasets import _dlpfc

COUNTS = "10X/151673/151673_filtered_feature_bc_matrix.h5"


@pytest.mark.parametrize(("case", "scale"), [(1, 1), (2, 1), (3, 0.7)])
def test_gaussian_cases_have_the_papers_parameters(case, scale):
    adata = datasets.simulate(case)
    assert adata.shape == (529, 500)
    for (k, m), mean in np.ndenumerate(scale * np.array([[-1, 1, 0], [0, -1, 1], [1, 0, -1]])):
        block = adata[adata.obs["true_domain"] == str(k), adata.var["true_module"] == str(m)].X
        assert float(block.mean()) == pytest.approx(mean, abs=0.25)
        assert float(block.var()) == pytest.approx(40 + 10 * m, rel=0.05)


def test_a_cohort_has_the_stated_effect_and_variation():
    def log_rates(**more):
        adata = datasets.simulate(4, n_spots=400, n_genes=150, **more)
        groups = [adata.obs[name] for name in ("condition", "sample", "true_domain")]
        genes = np.log(adata.to_df("counts").groupby(groups, observed=True).mean())
        return genes.T.groupby(adata.var["true_module"], observed=True).mean().T

    rates = log_rates(n_samples=2, effect=0.6, sample_sd=0).groupby(level=[0, 2], observed=True)
    rise = rates.mean().loc["treated"] - rates.mean().loc["control"]
    np.testing.assert_allclose(rise, np.diag([0.6, 0, 0]), atol=0.05)
    rates = log_rates(n_samples=40, sample_sd=0.2).groupby(level=2, observed=True)
    assert rates.std().mean(axis=None) == pytest.approx(0.2 * np.sqrt(2), rel=0.15)  # with depth
    with pytest.raises(ValueError, match="Pass `n_samples`"):
        datasets.simulate(4, effect=0.6)


def test_case_4_is_negative_binomial():
    adata = datasets.simulate(4)
    block = adata[adata.obs["true_domain"] == "0", adata.var["true_module"] == "2"].layers["counts"]
    assert (float(block.mean()), float(block.var())) == pytest.approx((20, 420), rel=0.05)


@pytest.mark.parametrize("lattice", ["square", "hexagonal"])
@pytest.mark.parametrize("case", [1, 2])
def test_any_size_on_either_lattice(case, lattice):
    adata = datasets.simulate(case, 3, n_spots=700, n_genes=9, lattice=lattice)
    graph, kind = adjacency_of(adata.obsm["spatial"])
    assert (adata.shape, kind) == ((700, 9), lattice)
    assert metrics.morans_i(adata.obs["true_domain"], graph) > 0.65
    np.testing.assert_array_equal(
        adata.X, datasets.simulate(case, 3, n_spots=700, n_genes=9, lattice=lattice).X
    )


def write_10x(path, barcodes):
    counts = sparse.csr_matrix(np.arange(len(barcodes) * 3).reshape(-1, 3))
    with h5py.File(path, "w") as file:
        matrix = file.create_group("matrix")
        matrix.update(
            data=counts.data.astype(np.int32), indices=counts.indices, indptr=counts.indptr
        )
        matrix.update(shape=counts.shape[::-1], barcodes=np.array(barcodes, "S"))
        features = {
            "id": ["E1", "E2", "E3"],
            "name": ["MBP", "TBCE", "TBCE"],
            "genome": ["GRCh38"] * 3,
        }
        features["feature_type"] = ["Gene Expression"] * 3
        matrix.create_group("features").update({k: np.array(v, "S") for k, v in features.items()})


@pytest.fixture
def host(real_data, tmp_path, monkeypatch):
    """The real small files and a made-up matrix, served on loopback under the real checksums."""
    root = shutil.copytree(real_data / "libd", tmp_path / "host", copy_function=shutil.copyfile)
    (root / "10X" / "151673").chmod(0o755)
    positions = pd.read_csv(root / "10X/151673/tissue_positions_list.txt", header=None)
    write_10x(root / COUNTS, sorted(positions[0][positions[1] == 1]))
    server = ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=root)
    )
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    address = f"http://127.0.0.1:{server.server_port}"
    manifest = [row | {"url": f"{address}/{row['file']}"} for row in _dlpfc._manifest()]
    monkeypatch.setattr(_dlpfc, "_manifest", lambda: manifest)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    server.root = root
    yield server
    server.shutdown()
    server.server_close()


def test_dlpfc_is_downloaded_once(host, real_data, tmp_path):
    adata = datasets.dlpfc(151673, path=tmp_path / "cache")
    known = datasets.dlpfc(151673, path=real_data)[adata.obs_names]
    assert list(adata.var_names) == ["MBP", "TBCE", "TBCE-1"]
    np.testing.assert_array_equal(adata.obsm["spatial"], known.obsm["spatial"])
    assert list(adata.obs["annotation"].astype(object).fillna("")) == list(
        known.obs["annotation"].astype(object).fillna("")
    )
    assert adata.uns["spatial"]["151673"]["images"]["lowres"].shape[:2] == (600, 600)
    host.shutdown()
    host.server_close()
    assert datasets.dlpfc(path=tmp_path / "cache").shape == (3639, 3)


@pytest.mark.parametrize("name", [COUNTS, "10X/151673/tissue_lowres_image.png"])
def test_a_broken_download_leaves_no_bad_cache(host, tmp_path, name):
    whole = (host.root / name).read_bytes()
    (host.root / name).write_bytes(whole[:5000])
    with pytest.raises(OSError, match="Could not download"):
        datasets.dlpfc(path=tmp_path / "cache", progress=False)
    kept = [file for file in (tmp_path / "cache").rglob("*") if file.is_file()]
    assert all(file.stat().st_size != 5000 for file in kept)
    (host.root / name).write_bytes(whole)
    assert datasets.dlpfc(path=tmp_path / "cache", progress=False).n_obs == 3639


def test_offline_the_error_says_which_files_go_where(host, tmp_path):
    host.shutdown()
    host.server_close()
    with pytest.raises(OSError, match="fetch these files") as caught:
        datasets.dlpfc("151507", path=tmp_path, progress=False)
    assert str(caught.value).count(f"as {tmp_path / 'libd' / '10X'}") == 5


def test_the_manifest_covers_twelve_sections():
    rows = pd.DataFrame(_dlpfc._manifest())
    assert list(rows["section"].value_counts()) == [4] * 12 + [1]
    assert (rows["sha256"].str.len() == 64).equals(~rows["file"].str.endswith(".h5"))
    with pytest.raises(ValueError, match="'151676'"):
        datasets.dlpfc("151677")
