"""What the user gave, as plain arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array


@dataclass(frozen=True)
class Suspect:
    """A column of `obs` whose groups should not lie on top of each other."""

    name: str
    codes: Array
    is_field: bool


@dataclass(frozen=True)
class Data:
    """Arrays along the spots cover all rows of `matrix`. Groups are numbered from 0."""

    matrix: Any
    sections: Array
    coordinates: Any = None
    connectivity: Any = None
    library_sizes: Array | None = None
    batches: Array | None = None
    known: Array | None = None  # each spot's given domain, or −1
    spots: Array | None = None  # the rows that shape the fit
    library_genes: Array | None = None  # the columns that make up a spot's depth
    mask: Array | None = None  # those of them to analyse
    mask_by_default: bool = False
    depth_from_mask: bool = False  # genes outside the mask do not count towards the depth
    depth_as_normalised: bool = False  # normalised values keep the depths that they were divided by
    panels: Array | str = "auto"  # sections × columns, or a rule of `panels.measured_genes`
    suspects: tuple[Suspect, ...] = ()

    def of_spots(self, values: Any) -> Any:
        """The entries of the rows that shape the fit."""
        return values if self.spots is None or values is None else values[self.spots]


def group_codes(labels: Any, n_spots: int, name: str) -> Array:
    """Sections or batches numbered from 0, whatever labels them."""
    if labels is None:
        return np.zeros(n_spots, np.intp)
    if np.shape(labels) != (n_spots,):
        raise ValueError(f"{name} has shape {np.shape(labels)}; give one label for each spot.")
    codes = pd.factorize(labels if isinstance(labels, pd.Series) else np.asarray(labels))[0]
    if n_missing := int((codes < 0).sum()):
        raise ValueError(
            f"{name} is missing for {n_missing} spots. Give them a label, or remove them."
        )
    return codes


def checked_library_sizes(sizes: Any, n_spots: int, name: str) -> Array | None:
    if sizes is None:
        return None
    values = np.asarray(pd.to_numeric(np.ravel(sizes), errors="coerce"), np.float64)
    if (
        len(values) != n_spots
        or not np.all(np.isfinite(values) & (values >= 0))
        or not values.any()
    ):
        raise ValueError(
            f"{name} must hold one finite library size of 0 or more for each spot, not all 0. "
            "Correct it, or leave it out to use each spot's total."
        )
    return values
