"""The user's input, gathered from an AnnData once."""

from dataclasses import dataclass, fields, replace
from typing import Any

import pandas as pd
from anndata import AnnData

from .._input import Data, checked_library_sizes, group_codes
from .._types import Array
from . import features, gather
from .stored import Stored

PANELS = ("auto", "same", "detected")

# A mask that keeps more of the genes than this excludes the others; a smaller one selects.
_EXCLUDING = 0.7


@dataclass(frozen=True)
class Keys:
    """Where in an AnnData the inputs lie."""

    layer: str | None
    spatial_key: str
    library_key: str | None
    library_size_key: str | None
    connectivity_key: str | None
    batch_key: str | None = None

    @classmethod
    def of(cls, stored: Stored) -> "Keys":
        return cls(*(stored.params.get(field.name) for field in fields(cls)))

    def as_params(self) -> dict[str, str]:
        return {name: str(key) for name, key in vars(self).items() if key is not None}

    def _per_spot(self, adata: AnnData, argument: str) -> tuple[Any, int, str]:
        name = getattr(self, argument)
        values = None if name is None else gather.column(adata, "obs", name, argument)
        return values, adata.n_obs, f"`obs[{name!r}]`"

    def groups(self, adata: AnnData) -> Data:
        """The sections and batches alone."""
        batches = group_codes(*self._per_spot(adata, "batch_key")) if self.batch_key else None
        return Data(None, group_codes(*self._per_spot(adata, "library_key")), batches=batches)

    def values(self, adata: AnnData) -> Data:
        """Those, and the expression values."""
        return replace(
            self.groups(adata),
            matrix=gather.matrix_of(adata, self.layer),
            library_sizes=checked_library_sizes(*self._per_spot(adata, "library_size_key")),
        )

    def gather(
        self, container: Any, adata: AnnData, mask_var: Any, *, spatial: bool, panels: str = "auto"
    ) -> Data:
        """All the input of a fit or a prediction."""
        coordinates = connectivity = None
        if spatial and self.connectivity_key is not None:
            connectivity = gather.entry(
                adata.obsp, self.connectivity_key, "obsp", "connectivity_key"
            )
        elif spatial:
            remedy = "Name the coordinates in `spatial_key`, or fit without them with `beta=0`."
            coordinates = gather.coordinates_of(container, adata, self.spatial_key, remedy)
        data, mask = self.values(adata), gather.gene_mask(adata, mask_var)
        by_default = mask is not None and mask_var is gather.Default.HIGHLY_VARIABLE
        counted, mask = features.choose(adata, mask, explicit=mask is not None and not by_default)
        return replace(
            data,
            coordinates=coordinates,
            connectivity=connectivity,
            spots=gather.spots_in_tissue(adata),
            library_genes=counted,
            mask=mask,
            mask_by_default=by_default,
            depth_from_mask=not by_default
            and bool(counted.sum() > mask.sum() > _EXCLUDING * counted.sum()),
            panels=self.panels(adata, panels),
            suspects=gather.suspects(adata, self.library_key) if spatial else (),
        )

    def names(self, adata: AnnData) -> dict[str, Array]:
        """The names of the sections and of the batches, in the order of their codes."""
        keys = {"sections": self.library_key, "batches": self.batch_key or self.library_key}
        return {what: gather.group_names(adata, key) for what, key in keys.items() if key}

    def panels(self, adata: AnnData, panels: str) -> Array | str:
        """Sections × genes as `fsplbm.io.read` recorded them, or the rule to tell them by."""
        if not isinstance(panels, str) or panels not in PANELS:
            raise ValueError(f"`panels` must be one of {PANELS}, not {panels!r}.")
        recorded = adata.varm.get("measured")
        if panels != "auto" or self.library_key is None or not isinstance(recorded, pd.DataFrame):
            return panels
        names = gather.group_names(adata, self.library_key)
        if recorded.notna().all(axis=None) and set(names) <= set(recorded.columns):
            return recorded[names].to_numpy(bool).T
        return "same" if recorded.fillna(False).all(axis=None) else panels
