"""Read, check, fit, add to the result, and save. Whatever can fail early does."""

import shutil
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import matplotlib
from anndata import AnnData
from scipy import sparse

import fsplbm

from .._adata import gather
from .._messages import examples, log, warn
from ..get._places import SOURCE
from ..io._data.read import list_sections
from ..io._data.reading import sections_in
from ..io._data.stores import is_zarr
from ..io._results import destination
from ..io._results.export import PartlyWrittenError
from ..io._results.h5ad import write_h5ad
from ..tl._gene_sets import read_gene_sets

_FIT_FLAGS = (
    *("n_domains", "n_modules", "flavor", "beta", "layer", "values", "spatial_key"),
    *("library_key", "batch_key", "known_key", "find_others", "random_state", "n_jobs"),
)


def run(options: Namespace, warnings_so_far: Callable[[], list[str]]) -> None:
    matplotlib.use("agg")
    options.out = options.out.expanduser()
    given = options.input[0] if len(options.input) == 1 else options.input
    paths, facts = list_sections(given) if given else ({}, None)
    others = [
        *(options.known_labels or []),
        *filter(None, [options.gene_sets, options.marker_sets]),
    ]
    _protect([*options.input, *paths.values(), *others], options.out)
    destination.check_writable(options.out)
    gene_sets = options.gene_sets and read_gene_sets(options.gene_sets)
    marker_sets = options.marker_sets and read_gene_sets(options.marker_sets)

    if given:
        adata = fsplbm.io.read(given, bin_size=options.bin_size, table_key=options.table_key)
    else:
        adata = fsplbm.datasets.simulate()
        log.info("Simulated %d spots and %d genes", *adata.shape)
    if facts is not None or (SOURCE in adata.uns and sections_in(adata)):
        options.library_key = options.library_key or "section"
    if facts is not None:
        if len(facts) and not options.condition_key:
            _compare_by_the_sheet(options, facts)
        if "sample" in facts and options.condition_key:
            options.sample_key = options.sample_key or "sample"
    _place(adata, options)
    if options.known_labels:
        options.known_key = options.known_key or "known"
        fsplbm.io.read_labels(
            adata,
            options.known_labels,
            key_added=options.known_key,
            library_key=options.library_key,
            spatial_key=options.spatial_key,
        )
    gather.gene_names(adata, options.gene_symbols)
    _check_comparison(adata, options)
    destination.check_writable(options.out, sum(map(_n_bytes, [adata.X, *adata.layers.values()])))

    arguments = {name: value for name in _FIT_FLAGS if (value := vars(options)[name]) is not None}
    if options.all_genes:
        arguments["mask_var"] = None
    fsplbm.tl.coclust(adata, progress=not options.quiet and sys.stderr.isatty(), **arguments)

    if gene_sets:
        with _optional("The gene sets were not tested"):
            fsplbm.tl.enrich(adata, gene_sets, gene_symbols=options.gene_symbols)
            fsplbm.tl.enrich(adata, gene_sets, of="domains", gene_symbols=options.gene_symbols)
    if marker_sets:
        with _optional("The domains were not named"):
            fsplbm.tl.annotate(adata, marker_sets, gene_symbols=options.gene_symbols)
    if options.condition_key:
        _compare(adata, options)
    _save(adata, options, warnings_so_far())
    log.info("Wrote %s. Open %s in a web browser.", options.out, options.out / "report.html")


def _compare(adata: AnnData, options: Namespace) -> None:
    design = {
        "condition_key": options.condition_key,
        "sample_key": options.sample_key,
        "reference": options.reference,
        "covariates": options.covariate,
        "redraw": not options.keep_borders,
    }
    with _optional("The conditions were not compared"):
        fsplbm.tl.compare(adata, **design)
        with _optional("The genes were not compared"):
            fsplbm.tl.compare_genes(adata, **design)


def _protect(inputs: list[Path], folder: Path) -> None:
    targets = [
        folder / name for name in {*destination.earlier_files(folder), *destination.SOMETIMES}
    ]
    for source in filter(Path.exists, inputs):
        for target in targets:
            with suppress(OSError):  # there is no such target, or the next check will say why not
                if target.samefile(source):
                    raise ValueError(f"{target} would overwrite the input. Choose another `--out`.")
        if is_zarr(source) and folder.resolve().is_relative_to(source.resolve()):
            raise ValueError(f"{folder} lies inside the input. Choose another `--out`.")


def _place(adata: AnnData, options: Namespace) -> None:
    numeric = adata.obs.select_dtypes("number").columns
    if options.coordinates and set(options.coordinates) <= set(numeric):
        points = adata.obs[options.coordinates].to_numpy(float, na_value=float("nan"))
        adata.obsm[options.spatial_key] = points
    elif options.coordinates or (options.spatial_key not in adata.obsm and options.beta != 0):
        raise ValueError(
            "The coordinates were not found. Name two numeric columns of `obs` in `--coordinates "
            f"X Y` (there are: {examples(numeric, 20)}), or an entry of `obsm` in `--spatial-key` "
            f"({examples(adata.obsm)}), or fit without them with `--beta 0`."
        )


def _compare_by_the_sheet(options: Namespace, facts: Any) -> None:
    if "condition" not in facts:
        warn(
            "The sample sheet has no `condition` column, so nothing was compared. To compare by "
            "another column, name it in `--condition-key`."
        )
    elif facts["condition"].nunique() > 1:
        options.condition_key = "condition"
    else:
        warn("The sample sheet has only one condition, so nothing was compared.")


def _check_comparison(adata: AnnData, options: Namespace) -> None:
    if not options.condition_key:
        if options.sample_key or options.reference or options.covariate:
            raise ValueError(
                "There are no conditions to compare. Give a sample sheet with two or more in its "
                "`condition` column, or name such a column in `--condition-key`."
            )
        return
    conditions = gather.column(adata, "obs", options.condition_key, "condition_key")
    names = [str(name) for name in conditions.dropna().unique()]
    if len(names) < 2:
        raise ValueError(f"`--condition-key` needs two conditions, but has: {examples(names)}.")
    if options.reference is not None and options.reference not in names:
        raise ValueError(
            f"`--reference {options.reference}` is not a condition. Choose from: {examples(names)}."
        )
    if not (options.sample_key or options.library_key):
        raise ValueError("A comparison needs samples. Name their column in `--sample-key`.")
    if options.sample_key:
        gather.column(adata, "obs", options.sample_key, "sample_key")
    for name in options.covariate:
        gather.column(adata, "obs", name, "covariate")


def _n_bytes(matrix: Any) -> int:
    if sparse.issparse(matrix):
        return matrix.data.nbytes + matrix.indices.nbytes
    return getattr(matrix, "nbytes", 0)


@contextmanager
def _optional(consequence: str) -> Iterator[None]:
    """No later step may cost a finished fit."""
    try:
        yield
    except Exception as error:
        warn(f"{consequence}: {error}")


def _save(adata: AnnData, options: Namespace, notes: list[str]) -> None:
    try:
        fsplbm.io.export(adata, options.out, gene_symbols=options.gene_symbols, notes=notes)
    except PartlyWrittenError:
        raise
    except Exception as error:
        cause = str(error).rstrip(".") or type(error).__name__
        raise OSError(
            f"The result could not be written to {options.out} ({cause}). {_rescue(adata)}"
        ) from error


def _rescue(adata: AnnData) -> str:
    """Try the system's temporary folder, and then without the values, which take the room."""
    for values in (True, False):
        with suppress(Exception):
            path = Path(tempfile.mkdtemp(prefix="fsplbm-")) / destination.RESULT
            try:
                write_h5ad(adata, path, values=values)
            except Exception:
                shutil.rmtree(path.parent)
                raise
            return (
                f"It is saved{'' if values else ', without the expression values,'} in {path}, "
                "from which `fsplbm.io.export` writes the other files."
            )
    return "The temporary folder failed too. Make room and run it again."
