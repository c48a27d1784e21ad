import gzip
import json
import tracemalloc
import zipfile

import anndata
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from vendors import BARCODES, POINTS, cosmx, visium

from fsplbm._files import read_json, read_text, text_blocks, unpacking
from fsplbm.io import read, read_labels

SEEDED = settings(derandomize=True, max_examples=60, deadline=None, database=None)


def bomb(path, start=b"", filler=b"\n", n_megabytes=20_000):
    """A gzip file may consist of many, so 20 GB are quick to write."""
    path.write_bytes(gzip.compress(start) + gzip.compress(filler * 10**7) * (n_megabytes // 10))
    return path


def label(path):
    adata = anndata.AnnData(obs=pd.DataFrame(index=BARCODES), obsm={"spatial": POINTS})
    read_labels(adata, path, key_added="known")


def assert_refused_in_little_memory(task, path, cause, megabytes=150):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=cause):
            task(path)
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("task", "name", "start"),
    [
        (label, "a.csv.gz", b"Barcode,x\n"),
        (label, "a.geojson.gz", b"["),
        (read, "samples.csv.gz", b"path\n"),
        (read, "a.h5ad.gz", b"\x89HDF"),
        (read, "a.gem.gz", b"geneID\tx\ty\tMIDCount\n"),
    ],
)
def test_a_gzip_bomb(tmp_path, task, name, start):
    assert_refused_in_little_memory(task, bomb(tmp_path / name, start), f"{name} unpacks to.*limit")


@pytest.mark.parametrize(
    ("write", "name"), [(visium, "tissue_positions.csv"), (cosmx, "run_exprMat_file.csv")]
)
def test_a_bomb_among_a_vendors_files(tmp_path, write, name):
    (path,) = write(tmp_path / "run").rglob(name)
    bomb(path, path.read_bytes())
    assert_refused_in_little_memory(read, tmp_path / "run", f"{name} unpacks to")


@pytest.mark.parametrize("member", ["a.geojson", "xl/workbook.xml"])
def test_a_zip_bomb(tmp_path, member):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(member, (b" " * 9999 + b"\n") * 12_000)
    assert_refused_in_little_memory(label, tmp_path / "a.zip", "unpacks to", 20)


def test_what_is_read_whole_is_measured_first(tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "_MOST_IN_MEMORY", 40_000_000)
    path = bomb(tmp_path / "a.gz", n_megabytes=50)
    assert_refused_in_little_memory(read_text, path, "unpacks to more than . GB", 10)


def test_nesting(tmp_path):
    (path := tmp_path / "a.geojson").write_text("[" * 100 + '"[[\\"[["' + "]" * 100)
    assert str(read_json(path, "")).count("[") == 104
    for text in ("[" * 101 + "]" * 101, '{"a":\n' * 5_000_000):
        path.write_text(text)
        assert_refused_in_little_memory(label, path, "nested more than 100 levels")


@SEEDED
@given(
    lines=st.lists(st.text("ab,é中😀 ", max_size=9), min_size=1, max_size=9),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
    n_layers=st.integers(0, 2),
    size=st.integers(4, 40),
)
def test_blocks_are_the_files_lines(tmp_path_factory, lines, ending, encoding, n_layers, size):
    data = "".join(line + ending for line in ["head", *lines]).encode(encoding)
    for _ in range(n_layers):
        data = gzip.compress(data)
    (path := tmp_path_factory.mktemp("text") / "a.txt").write_bytes(data)
    blocks = list(text_blocks(path, size))
    assert all(block.endswith(b"\n") for block in blocks)
    assert b"".join(blocks).decode().split("\n") == ["head", *lines, ""]


KEYS = st.sampled_from(["type", "features", "geometry", "coordinates", "properties", "name"])
LEAVES = st.none() | st.integers() | st.floats() | st.sampled_from(["Polygon", "Point", "x"])


@SEEDED
@given(st.recursive(LEAVES, lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner)))
def test_any_json_is_refused_by_name(tmp_path_factory, content):
    (path := tmp_path_factory.mktemp("json") / "a.geojson").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=r"a\.geojson"):
        label(path)
