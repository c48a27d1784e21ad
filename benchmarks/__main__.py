"""Run the benchmarks, or those named, and rewrite their tables and plots in docs/."""

import argparse
from importlib import import_module

NAMES = [
    "paper",
    "paper_speed",
    "theory",
    "accuracy",
    "kidney",
    "robustness",
    "modules",
    "programmes",
    "uncertainty",
    "steering",
    "novelty",
    "splitting",
    "cohorts",
    "patients",
    "designs",
    "comparison",
    "nuisances",
    "gene_tests",
    "enrichment",
    "speed",
    "scale",
    "files",
    "stereo_seq",
    "picture",
    "guide",
]
# Other tools' scores are kept in data/, and are measured only on request.
PEERS = ["peers", "charter"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES + PEERS))
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - {*NAMES, *PEERS}:
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    for name in names:
        import_module(f"benchmarks.{name}").main()
