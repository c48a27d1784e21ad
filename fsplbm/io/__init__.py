"""From an instrument's folder to an AnnData, and from a result to files for others."""

from ._data.read import read
from ._labels.read import read_labels
from ._results.export import export

__all__ = ["export", "read", "read_labels"]
