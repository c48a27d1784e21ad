"""Which section each spot lies on."""

import numpy as np

from ..._types import Array
from ..partitions import sums_by_label


class Sections:
    def __init__(self, codes: Array) -> None:
        self.codes = codes
        self.sizes = np.bincount(codes)

    def __len__(self) -> int:
        return len(self.sizes)

    def sums(self, values: Array) -> Array:
        return sums_by_label(np.ascontiguousarray(values), self.codes, len(self))

    def means(self, values: Array) -> Array:
        return self.sums(values) / self.sizes[:, None]

    def spread(self, per_section: Array) -> Array:
        """Rows of `per_section` for each spot, or the single row that broadcasts to them."""
        return per_section if len(self) == 1 else per_section[self.codes]
