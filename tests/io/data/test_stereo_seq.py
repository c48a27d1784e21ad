import gzip
import shutil
import tracemalloc
from functools import partial

import h5py
import numpy as np
import pandas as pd
import pytest
import vendors
from hypothesis import given, settings
from hypothesis import strategies as st
from vendors import BIN_CORNERS, GENES, cell_gef, gef, gem, molecules

from fsplbm.io import read
from fsplbm.io._data import gef as gef_module
from fsplbm.io._data import gem as gem_module
from fsplbm.io._data import tally

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(gem_module, "_BYTES_AT_ONCE", 50_000)
    monkeypatch.setattr(gef_module, "_ROWS_AT_ONCE", 7000)
    monkeypatch.setattr(tally, "_FEWEST_WAITING", 5000)


def assert_is_the_section(adata, atol=0):
    centres = BIN_CORNERS + 25
    order = np.linalg.norm(centres[:, None] - adata.obsm["spatial"], axis=2).argmin(axis=1)
    assert adata.n_obs == 256
    np.testing.assert_allclose(adata.obsm["spatial"][order], centres, atol=atol)
    np.testing.assert_array_equal(adata[order, GENES].X.toarray(), vendors.counts().toarray())


def plain():
    return molecules().drop(columns="CellID")


def binned(path, factor):
    table = plain()
    table[["x", "y"]] = table[["x", "y"]] // 10 * factor
    return gem(path, table, "#BinSize=10\n")


FILES = {
    "a.gem": gem,
    "a.tissue.gem.gz": gem,
    "atlas_bin1.tsv.gz": lambda p: gem(p, plain().rename(columns={"MIDCount": "UMICount"}), ""),
    "shuffled.txt": lambda p: gem(p, plain().sample(frac=1, random_state=0).iloc[:, ::-1]),
    "ids.gem": lambda p: gem(
        p, plain().eval("geneName = geneID").assign(geneID=lambda t: "E" + t["geneID"], ExonCount=0)
    ),
    "floats.gem": lambda p: gem(p, plain().astype({"x": float, "MIDCount": float})),
    "numbers.gem": partial(binned, factor=1),
    "places.gem": partial(binned, factor=10),
    "old.gef": gef,
    "new.gef": partial(gef, with_ids=True),
    "numbers.gef": partial(gef, level=10),
    "places.gef": partial(gef, level=50, places=True),
    "cellbin.gef": cell_gef,
}


@pytest.mark.parametrize("name", FILES)
def test_each_file_gives_the_same_section(tmp_path, name):
    assert_is_the_section(read(FILES[name](tmp_path / name)))


def test_bin_sizes(tmp_path):
    path = gem(tmp_path / "a.gem")
    coarse = read(path, bin_size=100)
    assert coarse.n_obs == len(np.unique(BIN_CORNERS // 100, axis=0))
    assert coarse.X.sum() == vendors.counts().sum()
    assert (read(path, bin_size="50um").X != coarse.X).nnz == 0
    with pytest.raises(ValueError, match="no column of cells"):
        read(path, bin_size="cells")
    with pytest.raises(ValueError, match="multiple of 10"):
        read(gef(tmp_path / "a.gef", level=10), bin_size=25)
    with pytest.raises(ValueError, match="whole number from 1"):
        read(path, bin_size=0)


def test_bins_that_do_not_say_so_are_doubted(tmp_path):
    table = plain()
    table[["x", "y"]] //= 50
    with pytest.warns(UserWarning, match="number bins already"):
        read(path := gem(tmp_path / "a.gem", table, ""))
    assert read(path, bin_size=1).n_obs == 256


def test_a_zipped_gem(tmp_path):
    gem(tmp_path / "a.gem")
    assert_is_the_section(read(shutil.make_archive(tmp_path / "a.gem", "zip", tmp_path, "a.gem")))


@pytest.mark.parametrize("background", [False, True])
def test_cell_0_is_dropped_only_if_it_lies_everywhere(tmp_path, background):
    table = molecules()
    if background:
        between = table.iloc[::50].assign(CellID=0)
        table = pd.concat([table.assign(CellID=table["CellID"] + 1), between])
    assert_is_the_section(read(gem(tmp_path / "cellbin.gem", table)), atol=6)
    assert read(tmp_path / "cellbin.gem", bin_size=50).X.sum() == table["MIDCount"].sum()


def test_a_folder_gives_its_tissue_or_its_cells(tmp_path):
    (inner := tmp_path / "outs" / "feature_expression").mkdir(parents=True)
    for name in ("A1.gef", "A1.raw.gef", "A1.cellbin.gef"):
        (inner / name).write_text("not this one")
    gef(inner / "A1.tissue.gef")
    cell_gef(inner / "A1.adjusted.cellbin.gef")
    assert_is_the_section(read(tmp_path))
    assert list(read(tmp_path, bin_size="cells").obs_names[:2]) == ["0", "1"]
    gef(inner / "B2.tissue.gef")
    with pytest.raises(ValueError, match="several sections"):
        read(tmp_path)


def test_a_gene_that_one_chip_did_not_detect_was_still_measured(tmp_path):
    adata = read(
        [gem(tmp_path / "a.gem.gz"), gem(tmp_path / "b.gem", plain().query("geneID != 'G7'"))]
    )
    assert list(adata.varm["measured"]) == ["a", "b"]
    assert adata.varm["measured"].all(axis=None)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("G1\t5\t99999999999\t1", "beyond the limit"),
        ("G1\t5\tinf\t1", "beyond the limit"),
        ("G1\t5\t5\t-1", "negative"),
        ("G1\t5\tfive\t1", "Line {} .*'five' under 'y'"),
        ("G1\t5\t5", "Line {} .*no value under 'MIDCount'"),
        ("\t5\t5\t1", "without a gene"),
    ],
)
def test_a_bad_row_is_refused(tmp_path, row, cause):
    text = gem(tmp_path / "a.gem").read_text()
    (tmp_path / "a.gem").write_text(text + row)
    with pytest.raises(ValueError, match=cause.format(text.count("\n") + 1)):
        read(tmp_path / "a.gem")


def test_bad_files_are_told_apart(tmp_path):
    vendors.truncate(gem(tmp_path / "cut.gem.gz"))
    vendors.truncate(gef(tmp_path / "cut.gef"))
    h5py.File(tmp_path / "other.gef", "w").close()
    gem(tmp_path / "header.gem", plain().iloc[:0])
    with h5py.File(gef(tmp_path / "huge.gef"), "a") as file:
        kind = file.pop("geneExp/bin1/expression").dtype
        file.create_dataset("geneExp/bin1/expression", (10**11,), kind, chunks=True)
    causes = {"cut.gem.gz": "damaged", "cut.gef": "damaged", "other.gef": "holds no counts"}
    for name, cause in (causes | {"header.gem": "no molecules", "huge.gef": "the limit"}).items():
        with pytest.raises(ValueError, match=f"{name}.*{cause}"):
            read(tmp_path / name)


def test_memory_follows_the_result_and_not_the_file(tmp_path):
    body = plain().to_csv(sep="\t", index=False, header=False)
    (path := tmp_path / "a.gem").write_text("geneID\tx\ty\tMIDCount\n" + body * 20)
    read(gem(tmp_path / "compiles.gem"))
    tracemalloc.start()
    adata = read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert adata.X.sum() == 20 * vendors.counts().sum()
    assert peak < path.stat().st_size / 4


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(
    rows=st.lists(
        st.tuples(
            st.sampled_from(["NA", "Sept2", "é", "a b", "7"]),
            st.integers(-200, 200),
            st.integers(-200, 200),
            st.integers(1, 70_000),
        ),
        min_size=1,
        max_size=60,
    ),
    size=st.integers(1, 120),
    delimiter=st.sampled_from(["\t", ",", ";", ", "]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    piece=st.integers(16, 400),
)
def test_any_gem_gives_the_sums_of_pandas(
    tmp_path_factory, rows, size, delimiter, ending, encoding, piece
):
    table = pd.DataFrame(rows, columns=["geneID", "x", "y", "MIDCounts"])
    lines = ["#a note", *(delimiter.join(map(str, row)) for row in [table.columns, *rows])]
    path = tmp_path_factory.mktemp("gem") / "a.gem.gz"
    path.write_bytes(gzip.compress(ending.join(lines).encode(encoding)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gem_module, "_BYTES_AT_ONCE", piece)
        patch.setattr(tally, "_FEWEST_WAITING", 5)
        adata = read(path, bin_size=size)
    table[["x", "y"]] = table[["x", "y"]] // size * size + size / 2
    expected = table.pivot_table("MIDCounts", ["y", "x"], "geneID", "sum", fill_value=0)
    assert list(adata.var_names) == list(expected.columns)
    np.testing.assert_array_equal(adata.X.toarray(), expected)
    np.testing.assert_array_equal(adata.obsm["spatial"][:, ::-1], expected.index.to_frame())


def test_the_real_gem(real_data):
    (path,) = (real_data / "readers" / "stereo_seq").iterdir()
    table = pd.read_csv(path, sep="\t", na_filter=False)
    for size, adata in ((50, read(path.parent)), (1, read(path, bin_size=1))):
        bins = table.groupby([table["y"] // size, table["x"] // size])["MIDCounts"].sum()
        np.testing.assert_array_equal(adata.X.sum(axis=1).A1, bins)
        np.testing.assert_array_equal(
            adata.X.sum(axis=0).A1, table.groupby("geneID")["MIDCounts"].sum()
        )
