"""What is done to each block as it is read."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._types import Array
from . import kernels
from .blocks import Block, as_block


class Step(Protocol):
    def for_rows(self, rows: slice, /) -> "Step": ...

    def apply(self, block: Block) -> Block: ...


class SameForAllRows:
    def for_rows(self, _: slice) -> "Step":
        return self

    def apply(self, block: Block) -> Block:
        raise NotImplementedError


@dataclass(frozen=True)
class Select(SameForAllRows):
    columns: Array

    def apply(self, block: Block) -> Block:
        return block.select(self.columns)


class ZeroForMissing(SameForAllRows):
    def apply(self, block: Block) -> Block:
        values = block.by_row()[0]
        return block.with_values(np.where(np.isnan(values), 0, values))


class OneForMissing(SameForAllRows):
    def apply(self, block: Block) -> Block:
        return block.with_values(np.isnan(block.by_row()[0]).astype(np.float32))


@dataclass(frozen=True)
class Log:
    """log(1 + factor × x), with one factor for each spot."""

    factors: Array

    def for_rows(self, rows: slice) -> "Log":
        return Log(self.factors[rows])

    def apply(self, block: Block) -> Block:
        values, starts = block.by_row()
        scaled = np.empty(len(values), np.float32)
        kernels.scale_rows(values, starts, self.factors, scaled)
        scaled += 1  # NumPy vectorises `log`, but not `log1p`
        return block.with_values(np.log(scaled, out=scaled))


@dataclass(frozen=True)
class ScaleGenes:
    """Each value times `factors[its spot's group, its gene]`."""

    groups: Array
    factors: Array

    def for_rows(self, rows: slice) -> "ScaleGenes":
        present, groups = np.unique(self.groups[rows], return_inverse=True)
        return ScaleGenes(groups, self.factors[present])

    def apply(self, block: Block) -> Block:
        return block.scaled(self.groups, self.factors)


@dataclass(frozen=True)
class Recipe:
    """Keep some spots, then take the steps, which see only those."""

    spots: Array | None = None
    steps: tuple[Step, ...] = ()

    def for_rows(self, stored_rows: slice, kept_rows: slice) -> "Recipe":
        spots = None if self.spots is None else self.spots[stored_rows]
        return Recipe(spots, tuple(step.for_rows(kept_rows) for step in self.steps))

    def apply(self, block: Block) -> Block:
        if self.spots is not None and not self.spots.all():
            block = as_block(block.as_matrix()[self.spots])
        for step in self.steps:
            block = step.apply(block)
        return block
