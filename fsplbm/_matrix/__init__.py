"""The one seam through which the expression matrix is read."""

from .excerpt import read_columns
from .matrix import Matrix, Moments, RowSummary
from .sources import open_source

__all__ = ["Matrix", "Moments", "RowSummary", "open_source", "read_columns"]
