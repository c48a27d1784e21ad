"""The tables of an export. Each entry becomes NAME.csv and a sheet of the workbook."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from ... import get
from ...get._genes import marker_table

if TYPE_CHECKING:
    from .result import Result

_SIGNIFICANT = 0.05
_FEWEST_ROWS, _MOST_ROWS = 3, 25  # of each group, in a sheet of tests
_MOST_GENES = 10_000
_MOST_MARKERS = 100


@dataclass(frozen=True)
class Table:
    about: str  # for the workbook's list of sheets
    make: Callable[[Result], pd.DataFrame]
    applies: Callable[[Result], bool] | None = None  # None if every result has it
    for_sheet: Callable[[pd.DataFrame], pd.DataFrame] = lambda table: table


def best_tests(table: pd.DataFrame, group: str) -> pd.DataFrame:
    """Each group's first significant rows, and a few to show that it has none."""
    rank = table.groupby(group, observed=True)["p_value"].rank(method="first")
    shown = (rank <= _FEWEST_ROWS) | (table["p_adjusted"] <= _SIGNIFICANT)
    return table[shown & (rank <= _MOST_ROWS)]


def _changed_genes(table: pd.DataFrame) -> pd.DataFrame:
    table = table[table["log2_fold_change"].notna()]
    best = table.groupby(["contrast", "domain"]).cumcount() < _FEWEST_ROWS
    found = table["p_adjusted"] <= _SIGNIFICANT
    return table[best | (found & (found.cumsum() <= _MOST_GENES))]


def _markers(result: Result) -> pd.DataFrame:
    assert result.markers is not None
    return marker_table(result.stored, result.markers, None, result.gene_symbols)


def _proportions(result: Result) -> pd.DataFrame:
    counts = get.proportions(result.container, result.library_key, normalize=None, **result.where)
    shares = counts.div(counts.sum(axis=1), axis=0)
    table = pd.DataFrame({"n_spots": counts.stack(), "share": shares.stack()})
    return table.rename_axis(["section", "domain"]).reset_index()


TABLES = {
    "markers": Table(
        f"The genes that mark each domain, the best first, up to {_MOST_MARKERS} of each.",
        _markers,
        applies=lambda r: r.markers is not None,
        for_sheet=lambda table: table.groupby("domain", sort=False).head(_MOST_MARKERS),
    ),
    "annotation": Table(
        "How well each list of markers fits each domain, and which gave it its name.",
        lambda r: get.annotation(r.container, **r.where),
        applies=lambda r: "annotation" in r.stored.record,
    ),
    "module_summary": Table(
        "Each module's top genes, strength, stability, most active domain and best term.",
        lambda r: get.modules(r.container, gene_symbols=r.gene_symbols, **r.where),
    ),
    "modules": Table(
        "The genes of each module, the most typical first.",
        lambda r: get.module_genes(r.container, gene_symbols=r.gene_symbols, **r.where),
    ),
    "blocks": Table(
        "How active each module is in each domain.",
        lambda r: get.blocks(r.container, **r.where),
    ),
    "enrichment": Table(
        f"Each module's {_FEWEST_ROWS} best terms, and up to {_MOST_ROWS} if they are significant.",
        lambda r: get.enrichment(r.container, **r.where),
        applies=lambda r: "enrichment" in r.stored.record,
        for_sheet=lambda table: best_tests(table, "module"),
    ),
    "domain_enrichment": Table(
        f"Each domain's {_FEWEST_ROWS} best terms, and up to {_MOST_ROWS} if they are significant.",
        lambda r: get.enrichment(r.container, of="domains", **r.where),
        applies=lambda r: "domain_enrichment" in r.stored.record,
        for_sheet=lambda table: best_tests(table, "domain"),
    ),
    "comparison": Table(
        "Changes between conditions, in the domains' shares and in the modules' activity.",
        lambda r: get.comparison(r.container, **r.where),
        applies=lambda r: "comparison" in r.stored.record,
    ),
    "gene_comparison": Table(
        f"The genes that change between conditions, up to {_MOST_GENES:,}, and each domain's best.",
        lambda r: get.gene_comparison(r.container, gene_symbols=r.gene_symbols, **r.where),
        applies=lambda r: "gene_comparison" in r.stored.record,
        for_sheet=_changed_genes,
    ),
    "spread": Table(
        "How each domain is spread over samples and batches, and how much those were corrected.",
        lambda r: get.spread(r.container, **r.where),
        applies=lambda r: len(r.sections) > 1 or r.stored.params.get("batch_key") in r.adata.obs,
    ),
    "proportions": Table(
        "How much of each section each domain takes.",
        _proportions,
        applies=lambda r: len(r.sections) > 1,
    ),
}
