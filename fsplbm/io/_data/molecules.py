"""What Stereo-seq's two formats have in common."""

from typing import NamedTuple

from ..._types import Array


class Molecules(NamedTuple):
    """Some rows of a file. `genes` are numbers in its list of genes."""

    genes: Array
    x: Array
    y: Array
    counts: Array
    cells: Array | None = None  # negative outside cells
