"""Arguments, the fit, and how failures are reported."""

import argparse
import logging
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import fsplbm

from .._messages import log
from . import files


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"fsplbm: error: {message}. See `fsplbm --help`.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fsplbm",
        description="Find spatial domains and gene modules. Writes "
        + ", ".join(files.OUTPUTS)
        + ".",
    )
    add = parser.add_argument
    add(
        "input",
        nargs="?",
        type=Path,
        help="an h5ad file, an AnnData zarr store or a Space Ranger folder; "
        "without it, a simulated section",
    )
    add("--out", required=True, type=Path, metavar="DIR", help="the folder to write to")
    add("--n-domains", type=int, metavar="K", help="default: chosen from the data")
    add("--n-modules", type=int, metavar="L", help="default: chosen from the data")
    add("--flavor", choices=["tissue", "paper"], default="tissue", help="default: tissue")
    add("--beta", type=float, help="spatial smoothing; 0 for none; default: estimated")
    add("--layer", help="the layer to use instead of X")
    add("--all-genes", action="store_true", help="even if highly variable genes are marked")
    add("--spatial-key", default="spatial", help="the coordinates in obsm; default: spatial")
    add("--library-key", help="the obs column that tells sections apart")
    add("--random-state", type=int, default=0, metavar="SEED", help="default: 0")
    add("--n-jobs", type=int, metavar="N", help="threads; default: all cores")
    add("--quiet", action="store_true", help="print only warnings and errors")
    add("--version", action="version", version=f"fsplbm {fsplbm.__version__}")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(_parser().parse_args(arguments))
    source, folder, quiet = (options.pop(name) for name in ("input", "out", "quiet"))
    handler, level = logging.StreamHandler(sys.stdout), log.level
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        # Held back, so that a failure is the only line on standard error.
        with warnings.catch_warnings(record=True) as caught:
            _run(source, folder, progress=not quiet and sys.stderr.isatty(), **options)
    except KeyboardInterrupt:
        print("fsplbm: interrupted", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, MemoryError) as error:
        print(f"fsplbm: error: {_one_line(error) or type(error).__name__}", file=sys.stderr)
        return 1
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    for message in dict.fromkeys(_one_line(w.message) for w in caught if w.category is UserWarning):
        print(f"fsplbm: warning: {message}", file=sys.stderr)
    return 0


def _one_line(message: object) -> str:
    return " ".join(str(message).split())


def _run(source: Path | None, folder: Path, *, all_genes: bool, **options: Any) -> None:
    files.check_places(source, folder)
    adata = fsplbm.datasets.simulate() if source is None else files.read(source)
    log.info("Read %d spots and %d genes from %s", *adata.shape, source or "a simulation")
    if all_genes:
        options["mask_var"] = None
    fsplbm.tl.coclust(adata, **options)
    files.write(
        adata, folder, spatial_key=options["spatial_key"], library_key=options["library_key"]
    )
    log.info("Wrote %s", folder)
