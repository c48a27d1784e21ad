"""One half of the molecules, the same on every pass and for any size of block."""

from dataclasses import dataclass, replace

import numpy as np

from .._jit import kernel
from .._types import Array
from .blocks import Block

_COINS = 64


@dataclass(frozen=True)
class Half:
    """A step of a recipe: each molecule goes to the `first` half or the other, by a fair coin."""

    first: bool
    start: int = 0

    def for_rows(self, rows: slice) -> "Half":
        return replace(self, start=self.start + (rows.start or 0))

    def apply(self, block: Block) -> Block:
        values, starts = block.by_row()
        half = np.zeros(len(values), np.float32)
        _first_half(values, starts, self.start, half)
        return block.with_values(half if self.first else (values - half).astype(np.float32))


@kernel
def _first_half(values: Array, starts: Array, first_row: int, out: Array) -> None:
    for i in range(len(starts) - 1):
        state = np.uint64(first_row + i) << np.uint64(32)
        for p in range(starts[i], starts[i + 1]):
            if values[p] <= 0:
                continue
            # Steele's SplitMix64, whose bits are the coins.
            state += np.uint64(0x9E3779B97F4A7C15)
            bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            bits ^= bits >> np.uint64(31)
            count, heads = np.ceil(values[p]), 0
            coins = int(min(count, _COINS))
            for coin in range(coins):
                heads += int((bits >> np.uint64(coin)) & np.uint64(1))
            # A larger count takes the same deviation, in units of its own.
            out[p] = values[p] * (0.5 + (heads / coins - 0.5) * np.sqrt(coins / count))
