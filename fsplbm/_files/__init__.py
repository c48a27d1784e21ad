"""Opening users' files: packed or not, in any encoding, and within limits."""

from .text import is_workbook, read_json, read_text, text_blocks, text_start
from .unpacking import (
    COPY_AGAIN,
    BadFileError,
    check_growth,
    check_packing,
    naming,
    on_disk,
    opened,
)

__all__ = [
    "COPY_AGAIN",
    "BadFileError",
    "check_growth",
    "check_packing",
    "is_workbook",
    "naming",
    "on_disk",
    "opened",
    "read_json",
    "read_text",
    "text_blocks",
    "text_start",
]
