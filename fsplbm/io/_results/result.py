"""What the exported files show of a result, each part worked out once."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import pandas as pd
import pyarrow as pa
from anndata import AnnData
from matplotlib.colors import to_hex

from ... import get
from ..._adata import colours, gather
from ..._adata.markers import markers_if_readable
from ..._adata.stored import Stored
from ..._genes.markers import Markers
from ..._messages import warn
from ..._types import Array
from ...get._places import points_of, spots_by_section
from .._sections import as_text, original_barcodes
from .catalogue import TABLES


class Result:
    container: Any
    adata: AnnData
    gene_symbols: str | None
    stored: Stored
    sections: dict[str, Array]

    def __init__(
        self, container: Any, key: str, table_key: str | None, gene_symbols: str | None
    ) -> None:
        self.container, self.gene_symbols = container, gene_symbols
        self.where: dict[str, Any] = {"key": key, "table_key": table_key}
        self.adata = gather.table_of(container, table_key)
        self.stored = stored = Stored(self.adata, key)
        gather.gene_names(self.adata, gene_symbols)  # refuses a wrong column before any writing
        self.spatial_key = stored.params["spatial_key"]
        self.library_key = stored.params.get("library_key")
        self.sections = spots_by_section(self.adata, self.library_key)
        self.domains = colours.categorical(self.adata, stored.slots.domain)
        palette = colours.of(self.adata, stored.slots.domain, order=stored.domain_names)
        self.palette = {name: to_hex(colour) for name, colour in palette.items()}
        self._tables: dict[str, pd.DataFrame] = {}
        self._barcodes: dict[str, pa.Array] = {}

    @cached_property
    def table_names(self) -> list[str]:
        return [name for name, each in TABLES.items() if not each.applies or each.applies(self)]

    def work_ahead(self) -> None:
        """Find the slowest parts. An error is left for the file that needs the part to raise."""
        for part in ("markers", "regions"):
            with suppress(Exception):
                getattr(self, part)

    def table(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            self._tables[name] = TABLES[name].make(self)
        return self._tables[name]

    @cached_property
    def markers(self) -> Markers | None:
        try:
            return markers_if_readable(self.stored)
        except (OSError, MemoryError) as error:  # the other files do not need the values
            warn(f"The markers are left out, as the values could not be read: {error}")
            return None

    def barcodes(self, section: str) -> pa.Array:
        if section not in self._barcodes:
            spots = self.sections[section]
            self._barcodes[section] = original_barcodes(self.adata, spots, section, self.spot_names)
        return self._barcodes[section]

    @cached_property
    def spot_names(self) -> pa.Array:
        return as_text(self.adata.obs_names)

    @cached_property
    def points(self) -> Array | None:
        """None after a fit that was given a graph, or no space at all."""
        try:
            return points_of(self.container, self.adata, self.spatial_key)
        except ValueError:
            return None

    @cached_property
    def regions(self) -> pd.DataFrame:
        return get.regions(self.container, **self.where)
