import json
from unittest.mock import Mock

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from cohorts import without_domain, without_modules
from support import fit, fitted
from vendors import BARCODES, POINTS, merscope, visium, xenium

import fsplbm
from fsplbm._adata import markers
from fsplbm.io import export, read
from fsplbm.io._results import destination
from fsplbm.io._results import export as _export


@pytest.fixture(autouse=True)
def quick_figure(request, monkeypatch):
    if "real_figure" not in request.fixturenames:
        monkeypatch.setattr(_export, "_write_figure", lambda _, path: path.write_text("figure"))


@pytest.fixture
def real_figure():
    """Asks for the summary to be drawn, which takes seconds."""


def files_in(folder):
    return {str(p.relative_to(folder)) for p in folder.rglob("[!.]*") if p.is_file()}


def features(path):
    return json.loads(path.read_text())["features"]


def test_the_files_hold_the_result(tmp_path, real_figure):
    adata = fitted("tissue")
    adata.obs["fsplbm_domain"] = adata.obs["fsplbm_domain"].cat.rename_categories(
        ['a, "b"', "=1", "ü"]
    )
    adata.uns["fsplbm_domain_colors"] = ["red", "#0080ff", "black"]
    adata.obs["text"] = "same"
    export(adata, tmp_path)
    assert not plt.get_fignums()
    assert adata.obs["text"].dtype != "category"
    assert plt.imread(tmp_path / "summary.png").std() > 0.05
    domains = pd.read_csv(tmp_path / "domains.csv", dtype={"spot": str})
    assert list(domains["spot"]) == list(adata.obs_names)
    assert list(domains["domain"]) == [n.replace("=", "'=") for n in adata.obs["fsplbm_domain"]]
    np.testing.assert_allclose(domains["confidence"], adata.obs["fsplbm_confidence"], rtol=1e-6)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "blocks.csv")["mean"], fsplbm.get.blocks(adata)["mean"]
    )
    drawn = [each["properties"] for each in features(tmp_path / "viewers/section_qupath.geojson")]
    assert {each["objectType"] for each in drawn} == {"annotation"}
    colours = {each["classification"]["name"]: each["classification"]["color"] for each in drawn}
    assert colours == {'a, "b"': [255, 0, 0], "=1": [0, 128, 255], "ü": [0, 0, 0]}
    genes = pd.read_csv(tmp_path / "viewers/xenium_explorer_genes.csv", index_col="gene")["group"]
    assert (
        genes.to_dict() == ("module " + adata.var["fsplbm_module"].dropna().astype(str)).to_dict()
    )


@pytest.mark.parametrize("joined_by", ["read", "suffix", "prefix", "make_unique"])
def test_each_section_gets_its_original_barcodes_and_a_safe_name(tmp_path, joined_by):
    names = ["../A", "a", "CON:*"]
    paths = {name: visium(tmp_path / str(seed), seed=seed) for seed, name in enumerate(names)}
    adata = read(paths)
    if joined_by != "read":
        barcodes, sections = adata.obs.pop("barcode"), adata.obs["section"].astype(str)
        spelt = {"suffix": barcodes + "-" + sections, "prefix": sections + "_" + barcodes}
        adata.obs_names = spelt.get(joined_by, barcodes).to_numpy()
        adata.obs_names_make_unique()
    with pytest.warns(UserWarning, match="became .._A"):
        export(fit(adata, "tissue", library_key="section"), tmp_path / "out")
    for name, stem in zip(names, ["A", "a_2", "CON"], strict=True):
        labels = adata.obs["fsplbm_domain"][adata.obs["section"] == name]
        rows = [f"{barcode},{label}" for barcode, label in zip(BARCODES, labels, strict=True)]
        for viewer, header in (
            ("loupe", "Barcode,fsplbm_domain"),
            ("xenium_explorer", "cell_id,group"),
        ):
            path = tmp_path / "out" / "viewers" / f"{stem}_{viewer}.csv"
            assert path.read_text().splitlines() == [header, *rows]


@pytest.mark.parametrize(
    ("write", "pixels"), [(xenium, POINTS * 4), (merscope, POINTS * 9 + [500, -200])]
)
def test_outlines_in_microns_are_written_in_pixels(tmp_path, write, pixels):
    adata = fit(read(write(tmp_path / "run")), "tissue")
    export(adata, tmp_path)
    for each in features(tmp_path / "viewers/run_qupath.geojson"):
        inside = shapely.contains_xy(shapely.geometry.shape(each["geometry"]), pixels)
        assert set(adata.obs["fsplbm_domain"][inside]) == {
            each["properties"]["classification"]["name"]
        }


def test_what_h5ad_refuses_is_mended_in_the_file_only(tmp_path):
    adata = fitted("tissue")
    adata.obs_names = adata.obs_names.astype("string")
    adata.obs["donor"] = pd.array(["a", None] * 128, "string")
    adata.obs["kind"] = pd.Categorical(pd.array(["a", "b"] * 128, "string"))
    adata.obs["mixed"], adata.obs["CD4/CD8"] = [1, "x"] * 128, 0.5
    adata.raw = adata
    adata.raw.var["_index"] = adata.var_names
    adata.uns["extra"] = {"pair": (1, 2), 3: "three", "function": len}
    with pytest.warns(UserWarning, match=r"function.*left out.*CD4_CD8.*_index"):
        export(adata, tmp_path)
    assert "_index" in adata.raw.var and "function" in adata.uns["extra"]
    saved = anndata.read_h5ad(tmp_path / "result.h5ad")
    assert list(saved.obs["donor"].isna()) == [False, True] * 128
    assert list(saved.obs["mixed"][:2]) == ["1", "x"]
    assert list(saved.uns["extra"]["pair"]) == [1, 2]
    assert list(saved.raw.var["index"]) == list(adata.var_names)
    assert (saved.raw.X != adata.X).sum() == 0
    saved.write_h5ad(tmp_path / "again.h5ad")


@pytest.mark.parametrize("how", ["backed", "lazy", "view"])
@pytest.mark.parametrize("many", [0, 1000], ids=["threads", "serial"])
def test_results_on_disk_and_views(tmp_path, monkeypatch, how, many):
    monkeypatch.setattr(_export, "_MANY_SPOTS", many)
    adata = fitted("tissue")
    adata.write_h5ad(tmp_path / "fit.h5ad")
    adata.write_zarr(tmp_path / "fit.zarr")
    opened = {
        "backed": lambda: anndata.read_h5ad(tmp_path / "fit.h5ad", backed="r"),
        "lazy": lambda: anndata.experimental.read_lazy(tmp_path / "fit.zarr"),
        "view": lambda: adata[np.arange(256)],
    }[how]()
    export(opened, tmp_path / "out")
    saved = anndata.read_h5ad(tmp_path / "out" / "result.h5ad")
    assert (saved.X != adata.X).sum() == 0
    pd.testing.assert_frame_equal(fsplbm.get.blocks(saved), fsplbm.get.blocks(adata))
    assert opened.is_view == (how == "view")
    assert opened.filename == (tmp_path / "fit.h5ad" if how == "backed" else None)


def test_a_spatialdata_is_exported_with_the_centres_of_its_shapes(tmp_path):
    from spatialdata import SpatialData
    from spatialdata.models import ShapesModel, TableModel

    adata = fitted("tissue")
    points = adata.obsm.pop("spatial")
    adata.obs["region"], adata.obs["id"] = pd.Categorical(["spots"] * 256), np.arange(256)
    container = SpatialData(
        shapes={"spots": ShapesModel.parse(points, geometry=0, radius=0.4)},
        tables={"table": TableModel.parse(adata, "spots", region_key="region", instance_key="id")},
    )
    export(container, tmp_path)
    np.testing.assert_allclose(read(tmp_path / "result.h5ad").obsm["spatial"], points)
    assert len(features(tmp_path / "viewers/section_qupath.geojson")) >= 3


def test_no_modules_spots_left_out_and_no_coordinates(tmp_path):
    adata = without_domain(without_modules(fitted("tissue")), np.arange(256) < 20)
    export(adata, tmp_path)
    assert pd.read_csv(tmp_path / "domains.csv")["domain"].isna().sum() == 20
    assert len(pd.read_csv(tmp_path / "viewers/section_loupe.csv")) == 236
    assert list(pd.read_csv(tmp_path / "modules.csv")) == ["module", "gene", "weight"]
    del adata.obsm["spatial"]
    export(adata, tmp_path)
    assert "no map" in (tmp_path / "report.html").read_text()
    assert not list(tmp_path.rglob("*.geojson"))


def test_threads_write_the_same_files(tmp_path, monkeypatch):
    adata = fitted("tissue")
    export(adata, tmp_path / "serial")
    monkeypatch.setattr(_export, "_MANY_SPOTS", 0)
    export(adata, tmp_path / "threads")
    names = files_in(tmp_path / "serial")
    assert names == files_in(tmp_path / "threads")
    for name in names - {"result.h5ad", "tables.xlsx"}:  # these hold the time
        assert len({(tmp_path / how / name).read_bytes() for how in ("serial", "threads")}) == 1


def test_markers_are_found_once_for_all_files(tmp_path, monkeypatch, real_figure):
    adata, counted = fitted("tissue"), Mock(wraps=markers.score_markers)
    monkeypatch.setattr(markers, "score_markers", counted)
    export(adata, tmp_path)
    assert counted.call_count == 1


@pytest.mark.parametrize("many", [0, 1000], ids=["threads", "serial"])
def test_a_failed_file_costs_only_itself_and_leaves_nothing_stale(tmp_path, monkeypatch, many):
    monkeypatch.setattr(_export, "_MANY_SPOTS", many)
    adata = fitted("tissue")
    fsplbm.tl.enrich(adata, {"set": adata.var_names[:50]})
    export(adata, tmp_path)
    before = files_in(tmp_path)
    assert before >= {*destination.ALWAYS, "enrichment.csv"}
    for name in ("viewers/mine_loupe.csv", "comparison.csv"):
        (tmp_path / name).write_text("the user's own")

    def fail(_, path):
        path.write_text("half")
        raise RuntimeError("no fonts")

    monkeypatch.setattr(_export, "_write_figure", fail)
    with pytest.raises(OSError, match=r"saved in .*result\.h5ad, but summary\.png.*no fonts"):
        export(fitted("tissue"), tmp_path)
    assert files_in(tmp_path) ^ before == {
        *("summary.png", "enrichment.csv", "viewers/mine_loupe.csv", "comparison.csv")
    }
