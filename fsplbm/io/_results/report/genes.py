"""What the page says of each domain and module. By number, since two may share a name."""

from typing import Any

import numpy as np

from ...._adata import gather
from ...._model.contrasts import standardised_means
from ..result import Result

_MOST_GENES = 500
_MOST_TERMS = 15
_MOST_MARKERS, _MOST_MAPS = 8, 160  # of a domain, and of all
_MOST_MODULES = 4
_ACTIVE = 0.3  # an effect size
_SIGNIFICANT = 0.05


def modules(result: Result) -> list[dict[str, Any]]:
    stored = result.stored
    names = gather.gene_names(result.adata, result.gene_symbols)
    effects = standardised_means(stored.blocks)
    return [
        {
            **summary,
            "number": number,
            "name": summary["module"],
            "genes": list(names[stored.members(number)[:_MOST_GENES]]),
            "terms": _terms(result, "enrichment", "module", number),
            "effects": effects[:, number],
        }
        for number, summary in enumerate(result.table("module_summary").to_dict("records"))
    ]


def mapped_markers(result: Result) -> list[list[int]]:
    """The genes that each domain lists."""
    count = result.stored.record["n_domains"]
    if result.markers is None:
        return [[] for _ in range(count)]
    each = int(np.clip(_MOST_MAPS // count, 2, _MOST_MARKERS))
    return [result.markers.best(domain, each).tolist() for domain in range(count)]


def domains(result: Result, mapped: list[int]) -> list[dict[str, Any]]:
    """`mapped` are the genes that have a map, in the order of the maps."""
    stored, found = result.stored, result.markers
    names = gather.gene_names(result.adata, result.gene_symbols)
    sound = np.array([not note for note in stored.module_notes], bool)
    effects = np.nan_to_num(standardised_means(stored.blocks)) * sound
    given = {}
    if "annotation" in stored.record:
        given = stored.annotation.query("chosen").set_index("domain")["name"].to_dict()
    described = []
    for number, genes in enumerate(mapped_markers(result)):
        markers = [
            {
                "map": mapped.index(gene),
                "gene": names[gene],
                "fold": 2 ** found.log2_fold_changes[number, gene],
                "share_in": found.shares_in[number, gene],
                "share_out": found.shares_out[number, gene],
            }
            for gene in genes
            if found is not None
        ]
        active = np.argsort(-effects[number])[:_MOST_MODULES]
        described.append(
            {
                "name": stored.domain_names[number],
                "given": given.get(number, ""),
                "markers": markers,
                "modules": [
                    (m, effects[number, m]) for m in active if effects[number, m] > _ACTIVE
                ],
                "terms": _terms(result, "domain_enrichment", "domain", number),
            }
        )
    return described


def hints(described: list[dict[str, Any]]) -> list[tuple[str, str]]:
    """Each domain's name, and what the legend says beside it."""
    return [
        (each["name"], each["given"] or ", ".join(row["gene"] for row in each["markers"][:2]))
        for each in described
    ]


def _terms(result: Result, name: str, column: str, number: int) -> list[dict[str, Any]] | None:
    """None if no gene sets were tested."""
    if name not in result.stored.record:
        return None
    table = getattr(result.stored, name)
    table = table[(table[column] == number) & (table["p_adjusted"] <= _SIGNIFICANT)]
    return table.head(_MOST_TERMS).to_dict("records")
