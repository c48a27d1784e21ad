"""The command's flags. Nothing heavy is imported here, so that `--help` is instant."""

import argparse
import re
from pathlib import Path
from typing import NoReturn

import fsplbm


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"fsplbm: error: {message}. See `fsplbm --help`.\n")


def _bin_size(text: str) -> str:
    """As text, since its unit matters: a DNB is half a micron."""
    if not re.fullmatch(r"cells|(bin)?\d+( ?[uµμ]m)?", text):
        raise argparse.ArgumentTypeError(f"give a whole number or cells, not {text!r}")
    return text


def parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fsplbm",
        usage="fsplbm [PATH ...] --out DIR [options]",
        description="Find spatial domains and gene modules. Writes report.html, result.h5ad, "
        "summary.png, tables, and files for Loupe Browser, Xenium Explorer and QuPath.",
    )
    add = parser.add_argument
    add(
        "input",
        nargs="*",
        type=Path,
        metavar="PATH",
        help="a Visium, Visium HD, Xenium, CosMx, MERSCOPE or Stereo-seq folder, a GEM, GEF or "
        "h5ad file, or a zarr store; several of these; or a sample sheet with the columns path and "
        "condition. Without one, a simulated section",
    )
    add("--out", required=True, type=Path, metavar="DIR", help="the folder to write to")
    add("--quiet", action="store_true", help="print only warnings and errors")
    add("--version", action="version", version=f"fsplbm {fsplbm.__version__}")

    add = parser.add_argument_group("the input").add_argument
    add(
        "--bin-size",
        type=_bin_size,
        metavar="SIZE",
        help="Visium HD's bins in µm (default: 8), Stereo-seq's in DNBs (default: 50), or cells",
    )
    add("--table-key", metavar="NAME", help="the table of a SpatialData store that has several")
    add("--layer", help="the layer to use instead of X")
    add(
        "--values",
        choices=["auto", "counts", "normalised", "log-normalised", "scaled"],
        help="default: told from the data",
    )
    add("--all-genes", action="store_true", help="even if highly variable genes are marked")
    add("--spatial-key", default="spatial", help="the coordinates in obsm; default: spatial")
    add("--coordinates", nargs=2, metavar=("X", "Y"), help="two obs columns to use instead")
    add("--library-key", metavar="COLUMN", help="the obs column that tells sections apart")
    add("--batch-key", metavar="COLUMN", help="groups that differ technically; default: estimated")
    add("--known-key", metavar="COLUMN", help="the obs column that labels some spots")
    add(
        "--known-labels",
        action="append",
        type=Path,
        metavar="FILE",
        help="such labels as a viewer's CSV or GeoJSON file; repeat it for several",
    )
    add("--find-others", action="store_true", help="find the domains that have no label too")

    add = parser.add_argument_group("the fit").add_argument
    add("--n-domains", type=int, metavar="K", help="default: chosen from the data")
    add("--n-modules", type=int, metavar="L", help="default: chosen from the data")
    add("--flavor", choices=["tissue", "paper"], default="tissue", help="default: tissue")
    add("--beta", type=float, help="spatial smoothing; 0 for none; default: estimated")
    add("--random-state", type=int, default=0, metavar="SEED", help="default: 0")
    add("--n-jobs", type=int, metavar="N", help="threads; default: all cores")

    add = parser.add_argument_group("naming the domains and modules").add_argument
    add("--gene-sets", type=Path, metavar="GMT", help="gene sets to test modules and domains for")
    add("--marker-sets", type=Path, metavar="GMT", help="lists of markers to name the domains by")
    add("--gene-symbols", metavar="COLUMN", help="the var column to name the genes by")

    add = parser.add_argument_group("comparing conditions").add_argument
    add("--condition-key", metavar="COLUMN", help="default: a sample sheet's condition")
    add("--sample-key", metavar="COLUMN", help="default: a sample sheet's sample, or the section")
    add("--reference", metavar="NAME", help="the condition to compare with; default: the first")
    add(
        "--covariate",
        action="append",
        default=[],
        metavar="COLUMN",
        help="a column to adjust for; repeat it for several",
    )
    add("--keep-borders", action="store_true", help="never draw the fitted borders again")
    return parser
