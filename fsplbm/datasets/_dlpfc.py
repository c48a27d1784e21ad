"""The twelve DLPFC sections of Maynard et al. 2021."""

import csv
import json
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import examples

_SETTING = "FSPLBM_DATA"
_LABELS = "10X/barcode_level_layer_map.tsv"
_LAYERS = ["L1", "L2", "L3", "L4", "L5", "L6", "WM"]


def dlpfc(
    section: str | int = "151673",
    *,
    path: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> AnnData:
    """A Visium section of human dorsolateral prefrontal cortex, with its annotated layers.

    The data and labels are those of Maynard et al. 2021. Files are downloaded once and cached.

    Parameters
    ----------
    section
        One of 151507 to 151510 and 151669 to 151676.
    path
        The folder for the files. By default the environment variable ``FSPLBM_DATA``, or else the
        user's cache folder. If it holds ``sections/dlpfc_<section>.h5ad``, that file is returned
        and nothing is downloaded.
    progress
        Whether downloads show a progress bar.

    Returns
    -------
    An AnnData with raw counts, ``obsm["spatial"]``, the low-resolution H&E image in
    ``uns["spatial"]``, and the authors' layers in ``obs["annotation"]``, missing where they gave
    none.
    """
    import pooch

    section, manifest = str(section), _manifest()
    sections = sorted({row["section"] for row in manifest} - {""})
    if section not in sections:
        raise ValueError(f"There is no section {section!r}. Choose from: {examples(sections, 12)}.")
    folder = Path(path or os.environ.get(_SETTING) or pooch.os_cache("fsplbm")).expanduser()
    if (prepared := folder / "sections" / f"dlpfc_{section}.h5ad").is_file():
        from anndata import read_h5ad

        return read_h5ad(prepared)
    folder /= "libd"
    _fetch([row for row in manifest if row["section"] in (section, "")], folder, progress)
    return _assemble(folder, section)


def _manifest() -> list[dict[str, str]]:
    # A wheel carries a copy beside this module; a checkout has it in `data`.
    here = Path(__file__)
    places = (here.with_name("dlpfc_manifest.csv"), here.parents[2] / "data" / "dlpfc_manifest.csv")
    with next(place for place in places if place.is_file()).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def _fetch(rows: list[dict[str, str]], folder: Path, progress: bool) -> None:
    import pooch

    def download(url: str, temporary: str, _: object) -> None:
        pooch.HTTPDownloader(progressbar=progress, timeout=30)(url, temporary, None)
        # pooch moves the file into the cache only after this returns.
        if url.endswith(".h5"):
            _read_counts(Path(temporary))

    def is_ready(row: dict[str, str]) -> bool:
        file = folder / row["file"]
        return file.is_file() and row["sha256"] in ("", pooch.file_hash(str(file)))

    for row in rows:
        if is_ready(row):
            continue
        file = folder / row["file"]
        try:
            pooch.retrieve(
                row["url"], row["sha256"] or None, file.name, file.parent, None, download
            )
        except (OSError, ValueError) as error:
            wanted = "".join(
                f"\n  {row['url']}\n    as {folder / row['file']}"
                for row in rows
                if not is_ready(row)
            )
            raise OSError(
                f"Could not download {file.name} ({type(error).__name__}: {error}).\n"
                f"Try again, or fetch these files elsewhere and save them:{wanted}"
            ) from error


def _read_counts(file: Path) -> AnnData:
    import scanpy

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Variable names are not unique")
            adata = scanpy.read_10x_h5(file)
    except Exception as error:  # scanpy raises the bare class for some broken files
        raise OSError(
            f"{file} is not a whole 10x matrix ({error}). Delete it and retry."
        ) from error
    adata.var_names_make_unique()
    return adata


def _assemble(folder: Path, section: str) -> AnnData:
    from matplotlib.image import imread

    own = folder / "10X" / section
    adata = _read_counts(own / f"{section}_filtered_feature_bc_matrix.h5")
    names = ["in_tissue", "array_row", "array_col", "y", "x"]
    positions = pd.read_csv(own / "tissue_positions_list.txt", names=names, index_col=0)
    positions = positions.loc[adata.obs_names]
    labels = pd.read_csv(
        folder / _LABELS, sep="\t", names=["section", "layer"], index_col=0, dtype=str
    )
    layers = labels.loc[labels["section"] == section, "layer"].reindex(adata.obs_names)
    adata.obs[names[:3]] = positions[names[:3]]
    adata.obs["annotation"] = pd.Categorical(layers, _LAYERS).remove_unused_categories()
    adata.obs["sample"] = pd.Categorical([section] * adata.n_obs)
    adata.obsm["spatial"] = positions[["x", "y"]].to_numpy(np.float64)
    adata.uns["spatial"] = {
        section: {
            "images": {"lowres": imread(own / "tissue_lowres_image.png")},
            "scalefactors": json.loads((own / "scalefactors_json.json").read_text()),
        }
    }
    return adata
