"""What the user now calls the clusters of a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array


@dataclass(frozen=True)
class Naming:
    names: list[str]  # by cluster number
    n_edited: int  # members whose label is not their cluster's name

    @classmethod
    def read(cls, labels: Any, numbers: Array, count: int) -> "Naming":
        """A cluster keeps its number while any member does, or else takes its commonest label."""
        column = labels if isinstance(labels, pd.Series) else pd.Series(np.asarray(labels))
        codes, distinct = pd.factorize(column)
        distinct = [str(label) for label in distinct]
        known = (numbers >= 0) & (codes >= 0)
        pairs = numbers[known] * len(distinct) + codes[known]
        tallies = np.bincount(pairs, minlength=count * len(distinct)).reshape(count, len(distinct))
        names, n_edited = [str(number) for number in range(count)], 0
        for number, tally in enumerate(tallies):
            found = {distinct[code]: int(tally[code]) for code in np.flatnonzero(tally)}
            if found and names[number] not in found:
                names[number] = max(found, key=found.__getitem__)
            n_edited += int(tally.sum()) - found.get(names[number], 0)
        return cls(names, n_edited)
