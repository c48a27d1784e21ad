"""From a result to a folder of files."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import shapely

import fsplbm

from ..._adata import elements, gather
from ..._messages import warn
from ...pl._summary import draw_summary
from .._sections import as_text, file_stems, onto_pixels
from . import destination, qupath
from .h5ad import write_h5ad
from .report import write_report
from .result import Result
from .tables import write_csv
from .workbook import write_workbook

Writers = dict[str, Callable[[Path], object]]
_MANY_SPOTS = 500_000


class PartlyWrittenError(OSError):
    """The result is safe on disk, but some of the other files are missing."""


def export(
    adata: Any,
    folder: str | PathLike[str],
    *,
    gene_symbols: str | None = None,
    notes: Sequence[str] = (),
    key: str = "fsplbm",
    table_key: str | None = None,
) -> None:
    """Write the result, its tables, files for the viewers, and a report for a web browser.

    ``result.h5ad`` is written first. If another file then fails, the rest are still written, and
    the error names it. The files of an earlier export to the same folder are replaced or removed.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.coclust`.
    folder
        Where to write. It is made if need be.
    gene_symbols
        The column of ``var`` to name the genes by.
    notes
        Sentences to add to the report's warnings.
    key, table_key
        The `key_added` and `table_key` of the fit.

    Returns
    -------
    None. The folder holds ``result.h5ad``, ``report.html``, ``summary.png``, ``tables.xlsx``,
    ``domains.csv``, ``markers.csv``, ``modules.csv``, ``module_summary.csv`` and ``blocks.csv``,
    and the tables of any names, enrichment or comparison.
    ``viewers/`` has each section's files for Loupe Browser, Xenium Explorer and QuPath.
    """
    result = Result(adata, key, table_key, gene_symbols)
    folder = Path(folder).expanduser()
    destination.check_writable(folder)
    is_bare = adata is not result.adata and "spatial" not in result.adata.obsm
    spatial = result.points if is_bare and result.spatial_key == "spatial" else None
    in_parallel = result.adata.n_obs > _MANY_SPOTS
    with ThreadPoolExecutor(1) as helper:
        if in_parallel:  # HDF5 writes on one core
            helper.submit(result.work_ahead)
        write_result = partial(write_h5ad, result.adata, spatial=spatial)
        destination.put(folder, destination.RESULT, write_result)

    notes = [notes] if isinstance(notes, str) else list(notes)
    writers: Writers = {
        "domains.csv": partial(_write_domains, result),
        **{f"{name}.csv": partial(_write_table, result, name) for name in result.table_names},
        "tables.xlsx": partial(_write_workbook, result),
        "report.html": partial(write_report, result, notes),
        "summary.png": partial(_write_figure, result),
        **_viewer_files(result),
    }
    if failures := _write_each(folder, writers, in_parallel=in_parallel):
        cause = next(iter(failures.values()))
        raise PartlyWrittenError(
            f"The result is saved in {folder / destination.RESULT}, but {', '.join(failures)} "
            f"could not be written ({str(cause) or type(cause).__name__}). Once that is mended, "
            "`fsplbm.io.export` writes them from the saved result."
        ) from cause


def _write_each(folder: Path, writers: Writers, *, in_parallel: bool) -> dict[str, Exception]:
    """The errors, by file. None of them stops the other files."""
    failures: dict[str, Exception] = {}

    def write(name: str) -> None:
        try:
            destination.put(folder, name, writers[name])
        except Exception as error:
            failures[name] = error

    try:
        destination.remove_earlier(folder, writers)
    except OSError as error:
        failures["the list of files"] = error
    # The long tables and the outlines are the work of Arrow and GEOS. Matplotlib stays here.
    aside = [name for name in writers if in_parallel and name.startswith(("viewers", "domains"))]
    helper = ThreadPoolExecutor(1)
    try:
        started = [helper.submit(write, name) for name in aside]
        for name in writers:
            if name not in aside:
                write(name)
        wait(started)
    finally:
        helper.shutdown(cancel_futures=True)
    return failures


def _write_domains(result: Result, path: Path) -> None:
    adata = result.adata
    columns = {
        "spot": result.spot_names,
        "domain": result.domains,
        "confidence": gather.column(adata, "obs", result.stored.slots.confidence, "key"),
    }
    if result.library_key is not None:
        sections = gather.column(adata, "obs", result.library_key, "library_key")
        columns["section"] = pd.Categorical(sections)
    if (novel := result.stored.novel) is not None:
        novelty = gather.column(adata, "obs", result.stored.slots.novelty, "key")
        columns |= {"novelty": novelty, "novel": novel}
    write_csv(path, columns)


def _write_table(result: Result, name: str, path: Path) -> None:
    write_csv(path, result.table(name))


def _write_workbook(result: Result, path: Path) -> None:
    write_workbook(path, {name: result.table(name) for name in result.table_names})


def _write_figure(result: Result, path: Path) -> None:
    import matplotlib.pyplot as plt

    options = {"gene_symbols": result.gene_symbols, **result.where, "show": False}
    before = set(plt.get_fignums())
    try:
        with plt.ioff():
            if result.points is not None:
                draw_summary(result.container, result.stored, gene_symbols=result.gene_symbols)
            elif result.stored.module_names:
                fsplbm.pl.blocks(result.container, **options)
            else:
                plt.figure().text(0.5, 0.5, "No coordinates and no modules to draw", ha="center")
            plt.gcf().savefig(path, dpi=150)  # `plt.savefig` draws it all once more afterwards
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)


def _viewer_files(result: Result) -> Writers:
    writers: Writers = {}
    for section, stem in file_stems(result.sections).items():
        writers[f"{stem}_loupe.csv"] = partial(
            _write_groups, result, section, "Barcode", result.stored.slots.domain
        )
        writers[f"{stem}_xenium_explorer.csv"] = partial(
            _write_groups, result, section, "cell_id", "group"
        )
        if result.points is not None:
            writers[f"{stem}_qupath.geojson"] = partial(_write_outlines, result, section)
    writers["xenium_explorer_genes.csv"] = partial(_write_gene_groups, result)
    return {f"{destination.VIEWERS}/{name}": write for name, write in writers.items()}


def _write_groups(result: Result, section: str, id_name: str, name: str, path: Path) -> None:
    spots = result.sections[section]
    barcodes = result.barcodes(section)
    labels = result.domains[spots]
    if not (known := labels.codes >= 0).all():
        barcodes, labels = barcodes.filter(known), labels[known]
    write_csv(path, {id_name: barcodes, name: labels}, verbatim=id_name)


def _write_gene_groups(result: Result, path: Path) -> None:
    genes = result.table("modules")
    groups = [f"module {name}" for name in genes["module"]]
    write_csv(path, {"gene": as_text(genes["gene"]), "group": as_text(groups)})


def _write_outlines(result: Result, section: str, path: Path) -> None:
    regions = result.regions[result.regions["section"] == section]
    polygons = regions.geometry.to_numpy()
    spots = result.sections[section]
    matrix, unit = onto_pixels(result.container, result.adata, section, spots, result.spatial_key)
    if matrix is not None:
        polygons = shapely.transform(polygons, partial(elements.moved, matrix=matrix))
    elif unit == "µm":
        warn(
            f"The size of a pixel is unknown, so {path.name} is in µm and will not fit the image "
            "in QuPath. Read a folder with experiment.xenium or MERSCOPE's transform for that."
        )
    names = regions["domain"].astype(str).to_numpy()
    qupath.write(path, polygons, names, result.palette, in_pixels=matrix is not None)
