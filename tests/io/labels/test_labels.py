import json

import anndata
import numpy as np
import pandas as pd
import pytest
import shapely
from support import fitted, refused
from tissues import quietly
from vendors import BARCODES, POINTS, merscope, visium, xenium

import fsplbm
from fsplbm.io import export, read, read_labels
from fsplbm.io._results import export as _export

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
A, B, C = BARCODES[:3]


@pytest.fixture(autouse=True)
def quick_figure(monkeypatch):
    monkeypatch.setattr(_export, "_write_figure", lambda _, path: path.touch())


@pytest.fixture
def section():
    return anndata.AnnData(obs=pd.DataFrame(index=BARCODES), obsm={"spatial": POINTS})


def box(name, /, *bounds, **properties):
    geometry = shapely.geometry.mapping(shapely.box(*bounds))
    return {
        "geometry": geometry,
        "properties": {"classification": name and {"name": name}} | properties,
    }


@pytest.mark.parametrize("write", [visium, xenium, merscope])
def test_every_exported_file_comes_back(tmp_path, write):
    paths = [write(tmp_path / name) for name in "ab"]
    adata = quietly(read(paths), library_key="section")
    names = ['=x, "y"', "02", "-1", "ü"]
    labels = pd.Categorical.from_codes(np.random.default_rng(0).integers(0, 4, 512), names)
    adata.obs["fsplbm_domain"] = labels
    with pytest.warns(UserWarning, match="Block means"):
        export(adata, tmp_path / "out")
    for ending in ("loupe.csv", "xenium_explorer.csv", "qupath.geojson"):
        fresh = read(paths)
        for file in (tmp_path / "out" / "viewers").glob(f"*_{ending}"):
            read_labels(fresh, file, key_added="known")
        assert list(fresh.obs["known"]) == list(labels)
    colours = dict(zip(fresh.obs["known"].cat.categories, fresh.uns["known_colors"], strict=True))
    assert [colours[name] for name in names] == list(adata.uns["fsplbm_domain_colors"])


@pytest.mark.parametrize("name", ["dlpfc_151673", "osmfish_sscortex", "her2st_H1"])
def test_real_labels_survive_geojson(real_data, tmp_path, name):
    real = anndata.read_h5ad(real_data / "sections" / f"{name}.h5ad", backed="r")
    adata = fitted("tissue")[np.arange(real.n_obs) % 256]
    with pytest.warns(UserWarning):  # of the repeated spots
        adata = adata.copy()
        adata.obsm["spatial"] = real.obsm["spatial"]
        adata.obs["fsplbm_domain"] = real.obs["annotation"].array
        export(adata, tmp_path)
    read_labels(adata, tmp_path / "viewers" / "section_qupath.geojson", key_added="back")
    known = adata.obs[adata.obs["fsplbm_domain"].notna()]
    assert fsplbm.metrics.ari(known["fsplbm_domain"], known["back"].astype(str)) >= 0.98


@pytest.mark.parametrize(
    "content",
    [
        f"Barcode,Layers\n{C},L 10\n{A},L 2\n{B},\n".encode(),
        f'"Barcode";"Layers"\r\n{A} ; L 2\r\n;\r\n{C};"L 10"\r\n{A};L 2\r\n'.encode("utf-8-sig"),
        f"cell_id\tgroup\tcolor\n{A}\tL 2\t#fff\n{C}\tL 10\t#000\n".encode("utf-16"),
    ],
)
def test_tables_as_viewers_and_spreadsheets_save_them(section, tmp_path, content):
    (tmp_path / "labels.csv").write_bytes(content)
    read_labels(section, tmp_path / "labels.csv", key_added="known")
    assert section.obs["known"].dropna().to_dict() == {A: "L 2", C: "L 10"}
    assert list(section.obs["known"].cat.categories) == ["L 2", "L 10"]


def test_selections_columns_and_strangers(section, tmp_path):
    for name, cell in (("tumour", A), ("stroma", B)):
        text = f"#Selection name: {name}\n#Area: 5\nCell ID,Cluster,Transcripts\n{cell},7,9\n"
        (tmp_path / f"{name}.csv").write_text(text)
    read_labels(section, tmp_path.glob("*.csv"), key_added="known")
    assert section.obs["known"].dropna().to_dict() == {A: "tumour", B: "stroma"}
    read_labels(section, tmp_path / "tumour.csv", key_added="known", column="Cluster")
    assert section.obs["known"].dropna().to_dict() == {A: "7"}
    (tmp_path / "more.csv").write_text(f"Barcode,x\n{A},a\nother,b\n")
    with pytest.warns(UserWarning, match="1 of the 2 labelled barcodes.*'other'"):
        read_labels(section, tmp_path / "more.csv", key_added="known")


def test_the_smallest_outline_wins(section, tmp_path):
    drawn = [
        box("core", 350, 150, 390, 170),
        box(None, 0, 0, 450, 250, name="rim"),
        box(None, 0, 0, 9, 9),
    ]
    (tmp_path / "drawn.geojson").write_text(json.dumps(drawn))
    with pytest.warns(UserWarning, match="1 objects.*skipped"):
        read_labels(section, tmp_path / "drawn.geojson", key_added="known")
    assert section.obs["known"].value_counts().to_dict() == {"rim": 47, "core": 2}


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.csv", f"{A},x\n", "needs a header"),
        ("a.csv", f"Barcode,x,y\n{A},a,b\n", "in `column`"),
        ("a.csv", f"Barcode,x\n{A},a\n{A},b\n", "Line 3.*second label"),
        ("a.csv", "Barcode,x\nother,a\n", "names none of the spots"),
        ("a.csv", "cell_id,group\n1.12825E+17,a\n1.12825E+17,b\n", "rounded the ids"),
        ("a.geojson", '{"features": [', "a.geojson could not be read"),
        ("a.geojson", json.dumps([box(None, 0, 0, 999, 999)]), "no area with a class"),
        ("a.geojson", json.dumps([box("x", 0, 0, 9, 9)]), "No spot lies inside"),
    ],
)
def test_a_bad_file_changes_nothing(section, tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with refused(section, cause):
        read_labels(section, tmp_path / name, key_added="known")


def test_a_cohort_is_never_labelled_by_guessing(tmp_path):
    adata = read([visium(tmp_path / name) for name in "ab"])
    (tmp_path / "x.csv").write_text(f"Barcode,x\n{A},cortex\n")
    (tmp_path / "x.geojson").write_text(json.dumps([box("x", 0, 0, 999, 999)]))
    for name in ("x.csv", "x.geojson"):
        with refused(adata, "could belong to several"):
            read_labels(adata, tmp_path / name, key_added="known")
    read_labels(adata, {"b": tmp_path / "x.csv"}, key_added="known")
    assert adata.obs["known"].dropna().to_dict() == {f"{A}_b": "cortex"}
