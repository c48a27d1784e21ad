"""Which section each spot lies on."""

import numpy as np

from ..._jit import kernel
from ..._types import Array


@kernel
def _sum_by_group(values: Array, groups: Array, out: Array) -> None:
    for i in range(len(values)):
        group = groups[i]
        for c in range(values.shape[1]):
            out[group, c] += values[i, c]


class Sections:
    def __init__(self, codes: Array) -> None:
        self.codes = codes
        self.sizes = np.bincount(codes)

    def __len__(self) -> int:
        return len(self.sizes)

    def sums(self, values: Array) -> Array:
        out = np.zeros((len(self), values.shape[1]))
        _sum_by_group(np.ascontiguousarray(values), self.codes, out)
        return out

    def means(self, values: Array) -> Array:
        return self.sums(values) / self.sizes[:, None]

    def spread(self, per_section: Array) -> Array:
        """Rows of `per_section` for each spot, or the single row that broadcasts to them."""
        return per_section if len(self) == 1 else per_section[self.codes]
