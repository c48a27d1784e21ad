"""From paths to an AnnData."""

import re
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from anndata import AnnData

from ..._messages import log
from ...get._places import slides_of
from . import cohort
from .platforms import read_section
from .reading import Microns, Reading, part_of, record_source, sections_in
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
        The output folder of Visium, Visium HD, Xenium, CosMx, MERSCOPE or Stereo-seq, or the
        counts in it, such as a GEM or GEF file; an h5ad file; or a zarr store of AnnData or
        SpatialData. For a cohort, a list of these, a dict of them by section name, or a sample
        sheet with a ``path`` column.
    bin_size
        The side of a bin: for Visium HD in µm, by default 8, and for Stereo-seq in DNBs of 0.5 µm,
        by default 50. Or ``"cells"`` for segmented cells, which a file of cells gives by default.
    table_key
        The table of a SpatialData store that has several.

    Returns
    -------
    From a vendor's folder: sparse counts of all features, with controls marked in
    ``var["feature_types"]``, coordinates in ``obsm["spatial"]``, and Visium's images in
    ``uns["spatial"]``. Barcodes without a position are left out, with a warning.

    A cohort, such as the output of ``spaceranger aggr``, also has ``obs["section"]``, to pass as
    `library_key`, the original names in ``obs["barcode"]``, and the columns of its sample sheet. A
    gene is zero in a section that did not measure it, and False in ``varm["measured"]``, which has
    a column for each section.
    """
    size = _checked_bin_size(bin_size)
    paths, facts = list_sections(path_or_paths)
    readings = {}
    for name, path in paths.items():
        readings[name] = reading = read_section(path, size, table_key)
        log.info("Read %d spots and %d features from %s", *reading.adata.shape, path)
    return _alone(name, reading) if facts is None else cohort.join(readings, facts)


def _checked_bin_size(bin_size: Any) -> int | str | None:
    """Also as people write it: 16um, or bin50."""
    if bin_size is None or bin_size == "cells":
        return bin_size
    if not (found := re.fullmatch(r"(?:bin)?0*([1-9]\d{0,5})( ?[uµμ]m)?", str(bin_size))):
        raise ValueError(f"`bin_size` must be a whole number from 1, or 'cells', not {bin_size!r}.")
    return (Microns if found[2] else int)(found[1])


def _alone(name: str, reading: Reading) -> AnnData:
    adata = reading.adata
    if reading.slide:
        earlier = list(slides_of(adata))
        adata.uns["spatial"] = {earlier[0] if len(earlier) == 1 else name: reading.slide}
    if reading.platform or reading.to_pixels is not None:
        sections = {each: part_of(reading, each) for each in sections_in(adata) or [name]}
        if len(sections) > 1 and "measured" not in adata.varm:
            cohort.record_panels(adata, sections, dict.fromkeys(sections, adata.var_names))
        record_source(adata, sections)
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
