"""The parts of the page that show how domains are shared, and which genes change."""

import base64
import io
from collections.abc import Callable
from typing import Any

from ....pl import spread
from ....pl._volcano import draw_volcanoes
from ..result import Result

_MOST_GENES, _MOST_PANELS = 300, 12
_SIGNIFICANT = 0.05
_DPI = 110


def sharing(result: Result) -> dict[str, Any] | None:
    if "spread" not in result.table_names:
        return None
    table = result.table("spread")
    by_batch = table.groupby(["domain", "batch"], sort=False)["share_of_domain"].sum().reset_index()
    largest = by_batch.sort_values("share_of_domain").drop_duplicates("domain", keep="last")
    columns = ["domain", "effective_samples", "effective_batches"]
    domains = table[columns].drop_duplicates("domain").merge(largest)
    return {
        "picture": _picture(lambda: spread(result.container, **result.where, show=False)),
        "domains": domains.to_dict("records"),
        "n_samples": table["sample"].nunique(),
        "n_batches": table["batch"].nunique() if "batch_key" in result.stored.params else 0,
        "corrected": bool(table["correction"].notna().any()),
    }


def genes(result: Result) -> dict[str, Any] | None:
    if "gene_comparison" not in result.table_names:
        return None
    tests = result.table("gene_comparison")
    tested = tests[tests["p_value"].notna()]
    found = tested[tested["p_adjusted"] <= _SIGNIFICANT]
    estimated = tests[tests["log2_fold_change"].notna()]
    rows = found.head(_MOST_GENES) if len(found) else estimated.head(10)
    # The table is sorted by p-value, so these are the panels with the clearest changes.
    pairs = list(tested[["contrast", "domain"]].drop_duplicates().itertuples(False, None))
    shown = pairs[:_MOST_PANELS]
    return {
        "rows": rows.fillna({"module": ""}).to_dict("records"),
        "n_tested": len(tested),
        "n_significant": len(found),
        "n_genes": found["gene"].nunique(),
        "n_left_out": len(pairs) - len(shown),
        "picture": shown and _picture(lambda: draw_volcanoes(tests, shown, 8, _SIGNIFICANT, 4)),
    }


def _picture(draw: Callable[[], Any]) -> str:
    """The figure of the axes that `draw` returns, as an address that holds it."""
    import matplotlib.pyplot as plt

    before, file = set(plt.get_fignums()), io.BytesIO()
    try:
        with plt.ioff():
            draw()[0].figure.savefig(file, format="png", dpi=_DPI)
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
    return f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
