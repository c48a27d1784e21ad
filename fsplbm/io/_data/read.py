"""From paths to an AnnData."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._messages import log
from .._sections import record_source
from . import cohort
from .platforms import read_section
from .sample_sheet import is_sample_sheet, read_sample_sheet


def read(
    path_or_paths: str | PathLike[str] | Iterable[str | PathLike[str]] | Mapping[str, Any],
    *,
    bin_size: int | Literal["cells"] | None = None,
    table_key: str | None = None,
) -> AnnData:
    """Read a section, or a cohort of them, telling the platform from the files.

    Parameters
    ----------
    path_or_paths
        The output folder of Visium, Visium HD, Xenium, CosMx or MERSCOPE, or the counts in it; an
        h5ad file; or a zarr store of AnnData or SpatialData. For a cohort, a list of these, a dict
        of them by section name, or a sample sheet with a ``path`` column.
    bin_size
        For Visium HD, the side of a bin in µm, by default 8, or ``"cells"`` for segmented cells.
    table_key
        The table of a SpatialData store that has several.

    Returns
    -------
    From a vendor's folder: sparse counts of all features, with controls marked in
    ``var["feature_types"]``, coordinates in ``obsm["spatial"]``, and Visium's images in
    ``uns["spatial"]``. Barcodes without a position are left out, with a warning.

    A cohort also has ``obs["section"]``, to pass as `library_key`, the original names in
    ``obs["barcode"]``, and the columns of its sample sheet. A gene is zero in a section that did
    not measure it.
    """
    if not (bin_size is None or bin_size == "cells" or isinstance(bin_size, int | np.integer)):
        raise ValueError(f"`bin_size` must be a whole number of µm or 'cells', not {bin_size!r}.")
    paths, facts = list_sections(path_or_paths)
    readings = {}
    for name, path in paths.items():
        readings[name] = reading = read_section(path, bin_size, table_key)
        log.info("Read %d spots and %d features from %s", *reading.adata.shape, path)
    if facts is None:
        adata = reading.adata
        if reading.slide:
            adata.uns["spatial"] = {name: reading.slide}
        if not reading.platform:
            return adata
    else:
        adata = cohort.join(readings, facts)
    record_source(adata, readings)
    return adata


def list_sections(given: Any) -> tuple[dict[str, Path], pd.DataFrame | None]:
    """The paths by section name and, for a cohort, what else is known of each section."""
    facts: pd.DataFrame | None = pd.DataFrame()
    names = None
    if isinstance(given, str | PathLike):
        paths, facts = [Path(given).expanduser()], None
        if is_sample_sheet(paths[0]):
            paths, facts = read_sample_sheet(paths[0])
            if "section" in facts:
                names = list(facts.pop("section"))
            elif "sample" in facts and facts["sample"].is_unique:
                names = list(facts["sample"])
    elif isinstance(given, Mapping):
        names, paths = list(map(str, given)), [Path(path).expanduser() for path in given.values()]
    elif isinstance(given, Iterable) and not isinstance(given, AnnData):
        paths = [Path(path).expanduser() for path in given]
    else:
        raise TypeError(f"Expected a path, or a list or dict of paths, not {type(given).__name__}.")
    if not paths:
        raise ValueError("No path was given. If a pattern made the list, check that it matches.")
    seen = set()
    for path in paths:
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist. Check the path.")
        if is_sample_sheet(path):
            raise ValueError(f"{path} is a table, not a section. Give a sample sheet by itself.")
        place = (path / "outs" if (path / "outs").is_dir() else path).resolve()
        if place in seen:
            raise ValueError(f"{path} is given twice, and would count as two samples. Drop one.")
        seen.add(place)
    # Links keep their own names, but "." and ".." have none.
    named = [path.resolve() if ".." in path.parts else path.absolute() for path in paths]
    return dict(zip(names or cohort.section_names(named), paths, strict=True)), facts
