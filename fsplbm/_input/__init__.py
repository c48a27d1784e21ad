"""The user's input, checked in one place. What leaves here goes down to the model once."""

from .data import Data, Suspect, checked_library_sizes, group_codes
from .prepare import open_graph, prepare
from .values import Reading

__all__ = [
    "Data",
    "Reading",
    "Suspect",
    "checked_library_sizes",
    "group_codes",
    "open_graph",
    "prepare",
]
