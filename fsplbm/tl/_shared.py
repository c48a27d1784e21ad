"""What fitting, recutting and predicting have in common."""

from dataclasses import dataclass, fields
from typing import Any

from anndata import AnnData

from .._adata import gather
from .._adata.slots import Stored
from .._model import pipeline
from .._model.settings import Settings


@dataclass(frozen=True)
class Keys:
    """Where in an AnnData the inputs lie."""

    layer: str | None
    spatial_key: str
    library_key: str | None
    library_size_key: str | None
    connectivity_key: str | None

    @classmethod
    def of(cls, stored: Stored) -> "Keys":
        return cls(*(stored.params.get(field.name) for field in fields(cls)))

    def as_params(self) -> dict[str, str]:
        return {name: str(key) for name, key in vars(self).items() if key is not None}

    def _per_spot(self, adata: AnnData, argument: str) -> tuple[Any, int, str]:
        name = getattr(self, argument)
        values = None if name is None else gather.column(adata, "obs", name, argument)
        return values, adata.n_obs, f"`obs[{name!r}]`"

    def sections(self, adata: AnnData) -> Any:
        return pipeline.section_codes(*self._per_spot(adata, "library_key"))

    def gather(self, container: Any, adata: AnnData, *, spatial: bool) -> pipeline.Data:
        coordinates = connectivity = None
        if spatial and self.connectivity_key is not None:
            connectivity = gather.entry(
                adata.obsp, self.connectivity_key, "obsp", "connectivity_key"
            )
        elif spatial:
            remedy = "Name the coordinates in `spatial_key`, or fit without them with `beta=0`."
            coordinates = gather.coordinates_of(container, adata, self.spatial_key, remedy)
        return pipeline.Data(
            gather.matrix_of(adata, self.layer),
            self.sections(adata),
            coordinates,
            connectivity,
            pipeline.checked_library_sizes(*self._per_spot(adata, "library_size_key")),
        )


def stored_settings(stored: Stored) -> Settings:
    return Settings(*(stored.params.get(field.name) for field in fields(Settings)))


def own_graph(adata: AnnData, keys: Keys, outcome: pipeline.Outcome) -> Any:
    """The graph to keep with the result: one that was built here, not the user's own."""
    if outcome.adjacency is not None and keys.library_key is None:
        gather.warn_if_sections_overlap(adata, outcome.adjacency)
    return outcome.adjacency if keys.connectivity_key is None else None


def details(outcome: pipeline.Outcome) -> dict[str, Any]:
    return {"values": outcome.values, "layout": outcome.layout, "n_passes": outcome.n_passes}


def target(adata: AnnData, *, copy: bool) -> AnnData:
    if not copy:
        return adata
    return adata.to_memory(copy=True) if adata.isbacked else adata.copy()
