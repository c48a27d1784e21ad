"""Measurements behind the figures in docs/. Run them all with `python -m benchmarks`."""
