"""One HTML file that shows a result."""

from .page import write_report

__all__ = ["write_report"]
