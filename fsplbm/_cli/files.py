"""What the command reads and writes."""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import fsplbm

if TYPE_CHECKING:  # imported where used, so that `--help` is instant
    from anndata import AnnData

OUTPUTS = ("result.h5ad", "domains.csv", "modules.csv", "blocks.csv", "tables.xlsx", "summary.png")


def check_places(source: Path | None, folder: Path) -> None:
    if source is not None and not source.exists():
        raise FileNotFoundError(f"{source} does not exist. Check the path.")
    if any(place.exists() and not place.is_dir() for place in (folder, *folder.parents)):
        raise ValueError(f"{folder} is, or lies inside, a file. Give `--out` a folder.")
    for target in (folder / name for name in OUTPUTS):
        if target.is_dir():
            raise ValueError(
                f"{target} is a folder and cannot be replaced. Choose another `--out`."
            )
        if source is not None and target.exists() and target.samefile(source):
            raise ValueError(f"{target} would overwrite the input. Choose another `--out`.")
    if (
        source is not None
        and _is_zarr(source)
        and folder.resolve().is_relative_to(source.resolve())
    ):
        raise ValueError(f"{folder} lies inside the input. Choose another `--out`.")


def _is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in ("zarr.json", ".zgroup"))


def read(source: Path) -> "AnnData":
    import anndata

    if source.is_dir() and not _is_zarr(source):
        return _read_space_ranger(source / "outs" if (source / "outs").is_dir() else source)
    if (source / "tables").is_dir():
        raise ValueError(
            f"{source} is a SpatialData store. Give one of its tables, as in "
            f"{source / 'tables' / 'NAME'}, or use `fsplbm.tl.coclust` in Python."
        )
    if source.name.endswith("feature_bc_matrix.h5"):
        raise ValueError(
            f"{source} has no coordinates. Give the Space Ranger folder that holds it."
        )
    try:
        return anndata.read_zarr(source) if source.is_dir() else anndata.read_h5ad(source)
    except MemoryError:
        raise
    except Exception as error:  # the readers raise almost any type for a foreign file
        raise ValueError(
            f"{source} could not be read as AnnData ({error}). Give a whole h5ad file, a zarr "
            "store or a Space Ranger folder."
        ) from error


def _read_space_ranger(folder: Path) -> "AnnData":
    matrices = sorted(folder.glob("*filtered_feature_bc_matrix.h5"))
    if len(matrices) != 1 or not (folder / "spatial").is_dir():
        raise ValueError(
            f"{folder} is neither a zarr store nor a Space Ranger folder, which holds one "
            "filtered_feature_bc_matrix.h5 and a `spatial` folder."
        )
    import warnings

    import squidpy

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Variable names are not unique")
            # Some matrix files name no library, which the reader then insists on being told.
            adata = squidpy.read.visium(
                folder, counts_file=matrices[0].name, library_id=folder.resolve().name
            )
    except Exception as error:  # as above
        raise ValueError(
            f"{folder} could not be read as Space Ranger output ({error}). Check that it is whole."
        ) from error
    adata.var_names_make_unique()
    return adata


def write(adata: "AnnData", folder: Path, *, spatial_key: str, library_key: str | None) -> None:
    """Write everything beside its final place, and move it there only when all is whole."""
    from .._adata.slots import Slots

    slots = Slots("fsplbm")
    domains = adata.obs[[slots.domain, slots.confidence]].set_axis(["domain", "confidence"], axis=1)
    if library_key is not None:
        domains = domains.assign(section=adata.obs[library_key].to_numpy())
    tables = {
        "domains": domains.rename_axis("spot").reset_index(),
        "modules": fsplbm.get.module_genes(adata),
        "blocks": fsplbm.get.blocks(adata),
    }
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".fsplbm-", dir=folder) as temporary:
        staging = Path(temporary)
        _write_figure(adata, staging / "summary.png", has_positions=spatial_key in adata.obsm)
        for name, table in tables.items():
            _without_formulas(table).to_csv(staging / f"{name}.csv", index=False)
        _write_workbook(
            {name: tables[name] for name in ("modules", "blocks")}, staging / "tables.xlsx"
        )
        adata.write_h5ad(staging / "result.h5ad")
        for name in reversed(OUTPUTS):  # the h5ad last, as the sign of a finished run
            (staging / name).replace(folder / name)


def _write_figure(adata: "AnnData", path: Path, *, has_positions: bool) -> None:
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    (fsplbm.pl.summary if has_positions else fsplbm.pl.blocks)(adata, show=False)
    plt.savefig(path, dpi=150)
    plt.close()


def _without_formulas(table: Any) -> Any:
    """A spreadsheet runs a CSV cell that starts like a formula, unless an apostrophe leads."""
    names = table.columns.intersection(["spot", "gene", "section"])
    return table.assign(
        **{
            name: table[name].astype(str).str.replace(r"^(?=[=+\-@\t\r])", "'", regex=True)
            for name in names
        }
    )


def _write_workbook(tables: dict[str, Any], path: Path) -> None:
    """CSV cannot say that SEPT2 is no date. Here every name is a text cell."""
    import pandas as pd

    options = {"options": {"strings_to_formulas": False, "strings_to_urls": False}}
    with pd.ExcelWriter(path, engine="xlsxwriter", engine_kwargs=options) as workbook:
        for name, table in tables.items():
            table.to_excel(workbook, sheet_name=name, index=False)
            text = workbook.book.add_format({"num_format": "@"})
            workbook.sheets[name].set_column(0, 1, 16, text)
