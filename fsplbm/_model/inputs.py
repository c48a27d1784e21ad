"""The checked data of one fit."""

from dataclasses import dataclass

from .._graph import Graph
from .._matrix import Matrix, Moments
from .._types import Array
from .._workers import Workers


@dataclass(frozen=True)
class Space:
    """Where the spots lie. Sections and batches are numbered from 0 without gaps."""

    graph: Graph
    sections: Array
    batches: Array | None  # None unless the user named them
    layout: str

    @property
    def technical_groups(self) -> Array:
        """The groups that may be shifted against each other."""
        return self.sections if self.batches is None else self.batches


@dataclass(frozen=True)
class Inputs:
    """Arrays along the genes cover those in `used`: the ones in the mask that vary."""

    matrix: Matrix
    moments: Moments
    used: Array
    n_detected: Array  # nonzero values of each spot
    has_ties: bool  # whether many values are equal, as counts and their zeros are
    space: Space
    depths: Array | None  # each spot's library size; None if the values are not like counts
    gene_totals: Array  # sections × genes
    measured: Array  # sections × genes
    known: Array | None  # each spot's given domain, or −1

    @property
    def graph(self) -> Graph:
        return self.space.graph

    @property
    def workers(self) -> Workers:
        return self.matrix.workers
