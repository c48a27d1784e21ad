"""The methods paragraph and the settings, from what the fit recorded."""

from typing import Any

import numpy as np

import fsplbm

from ...._adata.stored import COMPARISONS
from ..._sections import source_of
from ..result import Result

_MODELS = {
    "tissue": "a spatial co-clustering model that builds on the fused spatial latent block model "
    "of Cai, Chen, Fang and Lin",
    "paper": "the fused spatial latent block model of Cai, Chen, Fang and Lin",
}
_SET_TESTS = (
    "over-representation of gene sets by the hypergeometric test",
    "gene sets by their genes’ summed weights, against random genes of like expression",
)
_GRAPHS = {"hexagonal": "a hexagonal lattice", "square": "a square lattice"}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def paragraph(result: Result) -> str:
    record, params = result.stored.record, result.stored.params
    platforms = {source_of(result.adata, name, "platforms") for name in result.sections}
    platform = " and ".join(sorted(filter(None, platforms)))
    data = (
        f"{counted(record['n_spots'], 'spot')} or cells and {counted(record['n_genes'], 'gene')} "
        f"from {counted(len(result.sections), f'{platform} section'.strip())}"
    )
    sentences = [
        f"We analysed {data} with fsplbm {fsplbm.__version__}, using "
        f"{_MODELS[params['flavor']]} (flavor “{params['flavor']}”)."
    ]
    if record.get("values"):
        sentences += [f"The input values were taken as {record['values']}."]
    if record["predicted"]:
        sentences += ["The domains and modules were carried over from a fitted reference."]
        if (novel := result.stored.novel) is not None:
            sentences += [f"Of the spots, {novel.mean():.0%} were flagged as unlike its tissues."]
    else:
        for kind in ("domain", "module"):
            count, asked = record[f"n_{kind}s"], params.get(f"n_{kind}s")
            how = "set by the user" if asked == count else "chosen from the data"
            # A number that was split, merged or cut again was nobody's first choice.
            if asked != count and (asked is not None or np.isnan(record["gamma"])):
                sentences += [f"The result has {counted(count, kind)}."]
            else:
                sentences += [f"The number of {kind}s, {count}, was {how}."]
    for name, sentence in (
        ("batch_key", "The batches were given by “{}”."),
        ("known_key", "The labels in “{}” were given as known."),
    ):
        if name in params:
            sentences += [sentence.format(params[name])]
    share = record.get("tissue", {}).get("technical")
    if share is not None and (len(result.sections) > 1 or "batch_key" in params):
        groups = "batches" if "batch_key" in params else "sections"
        sentences += [f"Of the shifts between {groups}, {share:.0%} were removed."]
    if steps := result.stored.steps:
        sentences += [f"The domains were then edited: {'; '.join(steps)}."]
    sentences += [_space(result)]
    if "random_state" in params:
        sentences += [f"The random seed was {params['random_state']}."]
    sentences += _genes(result)
    sentences += [_comparison(name, record[name]) for name in COMPARISONS if name in record]
    return " ".join(sentences)


def _genes(result: Result) -> list[str]:
    stored, sentences = result.stored, []
    if result.markers is not None:
        sentences += [
            "Markers were ranked by Cohen’s d against all other spots, times specificity."
        ]
    if "annotation" in stored.record:
        sentences += ["Domains were named after the given list of markers that stood out in each."]
    for name, kind in (("enrichment", "module"), ("domain_enrichment", "domain")):
        if name in stored.record:
            ranked = "ranked" in set(getattr(stored, name).get("method", ()))
            sentences += [
                f"{kind.capitalize()}s were tested for {_SET_TESTS[ranked]}, with "
                f"Benjamini–Hochberg correction within each {kind}."
            ]
    return sentences


def _comparison(name: str, comparison: dict[str, Any]) -> str:
    model = (
        "gene by gene, on counts summed in each domain and in the whole tissue, by negative "
        "binomial models with quasi-likelihood F-tests"
    )
    if name == "comparison":
        value = "normalised counts" if comparison.get("from_counts") else "mean score"
        model = (
            f"on each domain’s log odds and on each module’s {value} in each domain, by linear "
            "models with moderated variances"
        )
    adjusted = ", ".join(map(str, comparison["adjusted_for"]))
    again = "drawn again at one depth and without the changed genes"
    borders = f" For this, the borders were {again}." if comparison.get("redrawn") else ""
    if comparison.get("evened"):
        borders = f" The conditions differed in depth, so changes had to hold in borders {again}."
    return (
        f"Conditions (“{comparison['condition_key']}”) were compared over "
        f"{counted(len(comparison['sample_names']), 'sample')} (“{comparison['sample_key']}”), "
        f"{model}{adjusted and f', adjusted for {adjusted}'}, with Benjamini–Hochberg correction "
        f"over all tests.{borders}"
    )


def _space(result: Result) -> str:
    record, params = result.stored.record, result.stored.params
    if not record["spatial"]:
        return "Space was not used to smooth the domains."
    nearest = f"the {params.get('n_neighbors')} nearest neighbours"
    kinds = filter(None, str(record.get("layout", "")).split(", "))
    graph = " or ".join(_GRAPHS.get(kind, nearest if kind == "knn" else kind) for kind in kinds)
    if "connectivity_key" in params or not graph:
        graph = "a given neighbour graph"
    return f"Domains were smoothed by a Potts prior (β = {record['beta']:.2f}) on {graph}."


def settings(result: Result) -> dict[str, str]:
    return {name: str(value) for name, value in sorted(result.stored.params.items())}
