"""From plain arrays to a result: what the estimator and the `tl` functions share."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._graph import Graph, build_adjacency, clean_adjacency
from .._messages import log, warn
from .._types import Array
from .._workers import Workers, start_workers
from . import paper, tissue
from .inputs import Inputs, read_inputs, warn_if_genes_are_rare
from .result import NO_MODULE, Genes, Result, Tree
from .settings import LIMITS, Settings, check_n_jobs

_FLAVORS: dict[str, Any] = {"tissue": tissue, "paper": paper}
_N_STAGES = 5  # the graph, the first read, and three in either flavor
# Below this share of the reference's gene weight, predicted labels deserve a warning.
_FEW_SHARED = 0.5
# Below this, they would mean nothing.
_FEWEST_SHARED = 0.01


@dataclass(frozen=True)
class Data:
    """What the user gave. `sections` is numbered from 0 without gaps."""

    matrix: Any
    sections: Array
    coordinates: Any = None
    connectivity: Any = None
    library_sizes: Array | None = None
    mask: Array | None = None
    mask_by_default: bool = False


@dataclass(frozen=True)
class Outcome:
    """A result over all the columns of the user's matrix, and what was found on the way."""

    result: Result
    values: str
    adjacency: sparse.csr_matrix | None
    layout: str
    n_passes: int


def fit(data: Data, settings: Settings, *, n_jobs: int | None, progress: bool) -> Outcome:
    check_n_jobs(n_jobs)
    n_spots, n_genes = data.matrix.shape
    settings.check_room(n_spots, n_genes if data.mask is None else int(data.mask.sum()))
    with start_workers(n_jobs, n_stages=_N_STAGES * bool(progress)) as workers:
        inputs, layout = _prepare(data, settings, workers, spatial=settings.beta != 0)
        settings.check_room(n_spots, inputs.matrix.n_genes)
        if data.mask_by_default and settings.flavor == "tissue":
            warn_if_genes_are_rare(inputs)
        result = _FLAVORS[settings.flavor].fit(inputs, settings).sorted_by_size()
    _report(result, settings)
    return _outcome(result.take_genes(_positions(inputs.used)), inputs, layout)


def recut(
    previous: Result,
    data: Data,
    settings: Settings,
    counts: tuple[int | None, int | None],
    *,
    n_jobs: int | None,
) -> Result:
    """Another cut through the stored path. `data.matrix` is needed only if `needs_matrix`."""
    check_n_jobs(n_jobs)
    n_domains, n_modules = counts
    path, keep = previous.path, (n_domains is None, n_modules is None)
    domains = previous.domains if n_domains is None else _cut(path.domains, n_domains, "domains")
    modules = (
        previous.genes.modules if n_modules is None else _cut(path.modules, n_modules, "modules")
    )
    with start_workers(n_jobs) as workers:
        if not needs_matrix(settings.flavor, n_modules):
            graph = _graph(data, settings, workers, spatial=settings.beta != 0)[0]
            result = tissue.refit_domains(previous, graph, data.sections, domains, settings)
            return result.sorted_by_size(keep)
        analysed = previous.genes.analysed
        inputs = _prepare(
            replace(data, mask=analysed), settings, workers, spatial=settings.beta != 0
        )[0]
        deviations = previous.genes.deviations[inputs.used]
        if inputs.used.sum() < analysed.sum() or not np.allclose(
            inputs.moments.deviations, deviations, rtol=1e-3, atol=0
        ):
            raise ValueError(
                "The expression values have changed since the fit, so its path no longer applies. "
                "Restore them, or run `fsplbm.tl.coclust` again."
            )
        narrowed = previous.take_genes(np.flatnonzero(analysed))
        refit = _FLAVORS[settings.flavor].refit
        result = refit(narrowed, inputs, (domains, modules[analysed]), settings)
    return result.sorted_by_size(keep).take_genes(_positions(analysed))


def needs_matrix(flavor: str, n_modules: int | None) -> bool:
    return flavor == "paper" or n_modules is not None


def is_smoothed(fitted: Result) -> bool:
    return fitted.spatial and fitted.beta > 0


def predict(
    fitted: Result,
    fitted_values: str,
    data: Data,
    settings: Settings,
    partners: Array,
    *,
    n_jobs: int | None,
) -> Outcome:
    """Label new spots. `partners` gives each new column's position in the fit, or −1."""
    check_n_jobs(n_jobs)
    genes = fitted.genes.take(partners)
    mask = genes.modules != NO_MODULE
    if not mask.any() or _share_of_weight(genes, fitted) < _FEWEST_SHARED:
        raise ValueError(
            f"Only {mask.sum()} of the reference's module genes are among the new genes. Both must "
            "name their genes the same way: symbols or Ensembl ids, in the same letter case."
        )
    with start_workers(n_jobs) as workers:
        spatial = is_smoothed(fitted)
        inputs, layout = _prepare(replace(data, mask=mask), settings, workers, spatial=spatial)
        if settings.flavor == "paper" and inputs.values != fitted_values:
            raise ValueError(
                f"The reference was fitted on {fitted_values} values, but the new ones are "
                f"{inputs.values}. Preprocess both in the same way."
            )
        used = genes.take(np.flatnonzero(inputs.used))
        posterior, scores = _FLAVORS[settings.flavor].predict(fitted, used, inputs)
    share = _share_of_weight(used, fitted)
    log.info("Prediction uses %d genes, with %.0f%% of the weight", len(used.weights), 100 * share)
    if share < _FEW_SHARED:
        warn(
            f"The {len(used.weights)} shared genes carry {share:.0%} of the reference's weight, so "
            "the labels are less certain. A reference fitted on the shared genes will do better."
        )
    result = replace(
        fitted,
        posterior=posterior.astype(np.float32),
        scores=scores.astype(np.float32),
        genes=genes,
    )
    return _outcome(result, inputs, layout)


def _share_of_weight(genes: Genes, fitted: Result) -> float:
    return float(((genes.weights**2).sum() + 1e-9) / ((fitted.genes.weights**2).sum() + 1e-9))


def section_codes(labels: Any, n_spots: int, name: str) -> Array:
    """Sections numbered from 0, whatever labels them."""
    if labels is None:
        return np.zeros(n_spots, np.intp)
    if np.shape(labels) != (n_spots,):
        raise ValueError(f"{name} has shape {np.shape(labels)}; give one label for each spot.")
    codes = pd.factorize(labels if isinstance(labels, pd.Series) else np.asarray(labels))[0]
    if n_missing := int((codes < 0).sum()):
        raise ValueError(
            f"{name} is missing for {n_missing} spots. Give them a section, or remove them."
        )
    return codes


def checked_library_sizes(sizes: Any, n_spots: int, name: str) -> Array | None:
    if sizes is None:
        return None
    values = np.asarray(pd.to_numeric(np.ravel(sizes), errors="coerce"), np.float64)
    if (
        len(values) != n_spots
        or not np.all(np.isfinite(values) & (values >= 0))
        or not values.any()
    ):
        raise ValueError(
            f"{name} must hold one finite library size of 0 or more for each spot, not all 0. "
            "Correct it, or leave it out to use each spot's total."
        )
    return values


def _graph(data: Data, settings: Settings, workers: Workers, *, spatial: bool) -> tuple[Graph, str]:
    if not spatial:
        return Graph.without_edges(len(data.sections), workers), "none"
    if data.connectivity is not None:
        return Graph(clean_adjacency(data.connectivity, data.sections), workers), "given"
    if data.coordinates is None:
        raise ValueError(
            "The spatial step needs `coordinates` or a `connectivity` graph. Pass one, or set "
            "`beta=0` to fit without it."
        )
    adjacency, layout = build_adjacency(
        data.coordinates,
        data.sections,
        kind=settings.graph,
        n_neighbors=settings.n_neighbors,
        workers=workers,
    )
    return Graph(adjacency, workers), layout


def _prepare(
    data: Data, settings: Settings, workers: Workers, *, spatial: bool
) -> tuple[Inputs, str]:
    if data.matrix.shape[0] < 2 or data.matrix.shape[1] < 1:
        raise ValueError(
            f"The expression matrix has shape {data.matrix.shape}. At least two spots and one "
            "gene are needed: check the filters that were applied."
        )
    workers.announce("building the graph")
    graph, layout = _graph(data, settings, workers, spatial=spatial)
    workers.announce("reading the values")
    inputs = read_inputs(
        data.matrix,
        graph,
        flavor=settings.flavor,
        mask=data.mask,
        sections=data.sections,
        library_sizes=data.library_sizes,
    )
    return inputs, layout


def _outcome(result: Result, inputs: Inputs, layout: str) -> Outcome:
    adjacency = inputs.graph.adjacency if inputs.graph.has_edges else None
    return Outcome(result, inputs.values, adjacency, layout, inputs.workers.n_passes)


def _positions(used: Array) -> Array:
    return np.where(used, np.cumsum(used) - 1, -1)


def _cut(tree: Tree, count: int, what: str) -> Array:
    if count > tree.n_levels or tree.cut(count).max() != count - 1:
        raise ValueError(
            f"The stored path has no partition into {count} {what}; its finest has "
            f"{tree.n_levels}. Run `fsplbm.tl.coclust` with `n_{what}={count}`."
        )
    return tree.cut(count)


def _report(result: Result, settings: Settings) -> None:
    log.info(
        "Found %d domains and %d modules; β = %.2f", result.n_domains, result.n_modules, result.beta
    )
    if settings.n_domains is None and result.n_domains == 1 and settings.max_domains > 1:
        warn(
            "Only one domain was found: the spots differ no more than noise would make them. "
            "Check the genes and the coordinates, or ask for a number with `n_domains`."
        )
    elif settings.flavor == "tissue" and settings.beta != 0 and not result.spatial:
        warn(
            "No spatial pattern was found, so the spots were grouped by expression alone. Check "
            "that the coordinates belong to these spots, in this order."
        )
    for what, asked, found, bound in (
        ("domains", settings.n_domains, result.n_domains, settings.max_domains),
        ("modules", settings.n_modules, result.n_modules, settings.max_modules),
    ):
        if asked is None and found == bound > 1:
            warn(
                f"The number of {what} sits on its upper bound of {bound}, so there may be more. "
                f"Raise `max_{what}` (up to {LIMITS[settings.flavor]}), or set `n_{what}`."
            )
    if not result.converged:
        warn(f"The fit did not converge in {settings.max_iter} iterations. Raise `max_iter`.")
