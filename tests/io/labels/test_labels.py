import gzip
import json
import warnings
import zipfile

import anndata
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from support import fitted, refused
from tissues import quietly
from vendors import BARCODES, POINTS, cosmx, merscope, visium, xenium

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
    with pytest.warns(UserWarning, match="Block means|The modules' effects"):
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


def left_half(path, factor):
    """Which spots lie in an outline that is drawn at `factor` pixels to their unit."""
    path.write_text(json.dumps([box("left", 0, 0, 455 * factor, 450 * factor)]))
    return POINTS[:, 0] < 455


def test_pixels_are_never_laid_on_microns_in_silence(tmp_path, section):
    (xenium(tmp_path / "run") / "experiment.xenium").unlink()
    adata, path = read(tmp_path / "run"), tmp_path / "drawn.geojson"
    inside = left_half(path, 4)
    with pytest.warns(UserWarning, match="are in µm.*`pixel_size`"):
        read_labels(adata, path, key_added="known")
    with pytest.warns(UserWarning, match="as microns would"):
        read_labels(section, path, key_added="known")
    read_labels(adata, path, key_added="known", pixel_size=0.25)
    np.testing.assert_array_equal(adata.obs["known"].notna(), inside)
    # These fit among the spots, but Xenium's columns betray the unit.
    left_half(path, 1)
    section.obs[["cell_area", "nucleus_area"]] = 1.0
    with pytest.warns(UserWarning, match="are in µm"):
        read_labels(section, path, key_added="known")
    with refused(section, "`pixel_size` must be"):
        read_labels(section, path, key_added="known", pixel_size=0)


def test_outlines_exported_in_microns_say_so_and_come_back(tmp_path):
    run = xenium(tmp_path / "run")
    with_pixels = read(run)
    (run / "experiment.xenium").unlink()
    adata = quietly(read(run))
    with pytest.warns(UserWarning, match="is in µm and will not fit"):
        export(adata, tmp_path)
    read_labels(with_pixels, tmp_path / "viewers" / "run_qupath.geojson", key_added="known")
    assert list(with_pixels.obs["known"]) == list(adata.obs["fsplbm_domain"])


def test_packed_outlines(section, tmp_path):
    inside = left_half(path := tmp_path / "drawn.geojson", 1)
    with zipfile.ZipFile(tmp_path / "drawn.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(path, path.name)
        archive.writestr("__MACOSX/._drawn.geojson", "junk")
    (tmp_path / "drawn.gz").write_bytes(gzip.compress(path.read_text().encode("utf-16")))
    for name in ("drawn.zip", "drawn.gz"):
        read_labels(section, tmp_path / name, key_added=name)
        np.testing.assert_array_equal(section.obs[name].notna(), inside)
    with zipfile.ZipFile(tmp_path / "drawn.zip", "a") as archive:
        archive.write(path, "other.geojson")
    with refused(section, "archive of 2 files"):
        read_labels(section, tmp_path / "drawn.zip", key_added="known")


@pytest.mark.parametrize(
    "text",
    [
        "cell_id,type\nc_1_2_7,a\nc_1_1_60,b\n",
        '"","cell","type"\n"1","c_3_2_7","a"\n"2","c_3_1_60","b"\n',
        "fov,cell_ID,type\n2,7,a\n1,60,b\n",
        "fov,cell_ID,cell_id,type\n2,7,c_1_2_7,a\n1,60,c_1_1_60,b\n",
    ],
)
def test_cosmx_cells_by_any_of_their_ids(tmp_path, text):
    adata = read(cosmx(tmp_path / "run"))
    (tmp_path / "types.csv").write_text(text)
    read_labels(adata, tmp_path / "types.csv", key_added="known")
    assert adata.obs["known"].dropna().to_dict() == {"7_2": "a", "60_1": "b"}


def test_ids_of_two_slides_are_matched_only_by_the_datas_own(tmp_path):
    adata = read(cosmx(tmp_path / "run"))
    (tmp_path / "types.csv").write_text("cell_id,type\nc_1_2_7,a\nc_2_2_7,b\n")
    with refused(adata, "names none of the spots"):
        read_labels(adata, tmp_path / "types.csv", key_added="known")
    adata.obs["cell"] = (
        "c_2_" + adata.obs["fov"].astype(str) + "_" + adata.obs["cell_ID"].astype(str)
    )
    with pytest.warns(UserWarning, match="1 of the 2"):
        read_labels(adata, tmp_path / "types.csv", key_added="known")
    assert adata.obs["known"].dropna().to_dict() == {"7_2": "b"}


def test_labels_that_differ_only_in_case_are_warned_of(section, tmp_path):
    (tmp_path / "labels.csv").write_text(f"Barcode,x\n{A},Tumor\n{B},tumor\n{C},stroma\n")
    with pytest.warns(UserWarning, match="'Tumor', 'tumor' differ only in case"):
        read_labels(section, tmp_path / "labels.csv", key_added="known")


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(
    names=st.lists(
        st.text("aÉ中 ,;|\t\"'=1\n", min_size=1).map(lambda s: f"a{s}z"), min_size=1, max_size=9
    ),
    delimiter=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    index=st.booleans(),
)
def test_any_label_comes_back_as_it_was_written(
    tmp_path_factory, names, delimiter, encoding, ending, index
):
    path = tmp_path_factory.mktemp("labels") / "labels.csv"
    table = pd.DataFrame({"Barcode": BARCODES[: len(names)], "type": names})
    table.to_csv(path, sep=delimiter, encoding=encoding, lineterminator=ending, index=index)
    adata = anndata.AnnData(obs=pd.DataFrame(index=BARCODES))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The labels .* differ only")
        read_labels(adata, path, key_added="known")
    assert list(adata.obs["known"].dropna()) == names
