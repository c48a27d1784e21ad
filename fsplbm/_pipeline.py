"""From the user's arrays to a result: what the estimator and the `tl` functions share."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from sklearn.metrics import normalized_mutual_info_score

from ._genes.programmes import warn_of_alike_domains
from ._input import Data, Reading, open_graph, prepare
from ._messages import log, warn
from ._model import paper
from ._model.inputs import Inputs, Space
from ._model.result import NO_MODULE, NOVEL, Genes, Result, Tree
from ._model.settings import LIMITS, Settings, check_n_jobs
from ._model.tissue import fit as tissue
from ._model.tissue import known, parts, revise
from ._model.tissue import predict as tissue_prediction
from ._types import Array
from ._workers import Workers, start_workers

_N_STAGES = 5  # the graph, the first read, and three in either flavor
# Below this share of the reference's gene weight, the new spots' totals are not like its depths.
_NEARLY_ALL = 0.9
# Below this share of the reference's gene weight, predicted labels deserve a warning.
_FEW_SHARED = 0.5
# Below this, they would mean nothing.
_FEWEST_SHARED = 0.01
# From this mutual information with the samples, the domains deserve a warning.
_FOLLOWING = 0.6
# This share of the tissue, left unexplained by labels or by a reference, deserves a warning.
_MUCH = 1 / 3


@dataclass(frozen=True)
class Outcome:
    """A result over all the columns of the user's matrix, and what was found on the way."""

    result: Result
    values: str
    adjacency: sparse.csr_matrix | None  # over all the rows of the user's matrix
    layout: str
    n_passes: int


def fit(data: Data, settings: Settings, *, n_jobs: int | None, progress: bool) -> Outcome:
    check_n_jobs(n_jobs)
    n_spots, n_genes = len(data.of_spots(data.sections)), data.matrix.shape[1]
    settings.check_room(n_spots, n_genes if data.mask is None else int(data.mask.sum()))
    with start_workers(n_jobs, n_stages=_N_STAGES * bool(progress)) as workers:
        inputs, reading = prepare(data, settings, workers, spatial=settings.beta != 0)
        settings.check_room(n_spots, inputs.matrix.n_genes)
        result = (tissue if settings.flavor == "tissue" else paper).fit(inputs, settings)
        result = result.sorted_by_size((data.known is not None, False))
    _report(result, settings, inputs)
    _report_unexplained(result, settings, inputs)
    return _outcome(result.take_genes(_positions(inputs.used)), data, inputs, reading)


def needs_matrix(flavor: str, n_modules: int | None) -> bool:
    return flavor == "paper" or n_modules is not None


def recut(
    fitted: Result,
    data: Data,
    settings: Settings,
    counts: tuple[int | None, int | None],
    *,
    n_jobs: int | None,
) -> Result:
    """Another cut through the stored path. `data.matrix` is needed only if `needs_matrix`."""
    check_n_jobs(n_jobs)
    n_domains, n_modules = counts
    path, analysed = fitted.path, fitted.genes.analysed
    domains = fitted.domains if n_domains is None else _cut(path.domains, n_domains, "domains")
    modules = (
        fitted.genes.modules if n_modules is None else _cut(path.modules, n_modules, "modules")
    )
    result = fitted.take_genes(np.flatnonzero(analysed))
    with start_workers(n_jobs) as workers:
        if settings.flavor == "paper":
            inputs = _as_fitted(fitted, data, settings, workers)
            revise.require_unchanged(
                np.allclose(inputs.moments.deviations, result.genes.deviations, 1e-3, 0)
            )
            result = paper.refit(result, inputs, (domains, modules[analysed]), settings)
        elif n_modules is not None:
            inputs = _as_fitted(fitted, data, settings, workers)
            result = revise.with_modules(result, inputs, modules[analysed])
        if settings.flavor == "tissue" and n_domains is not None:
            space = open_graph(data, settings, workers, spatial=settings.beta != 0)
            result = revise.with_domains(result, space, domains, settings)
    keep = n_domains is None, n_modules is None
    return result.sorted_by_size(keep).take_genes(_positions(analysed))


def merge(fitted: Result, data: Data, settings: Settings, renumbering: Array) -> Result:
    with start_workers(None) as workers:
        space = open_graph(data, settings, workers, spatial=settings.beta != 0)
        return revise.merged(fitted, space, renumbering)


def split(
    fitted: Result,
    data: Data,
    settings: Settings,
    domain: int,
    *,
    n_jobs: int | None,
) -> tuple[Result, bool] | None:
    """The result, and whether its parts are confirmed; None if the domain has no parts.

    `settings.n_domains` is their number, if given.
    """
    check_n_jobs(n_jobs)
    inside = np.zeros(len(data.sections), bool)
    inside[data.of_spots(np.arange(len(inside)))[fitted.domains == domain]] = True
    settings.check_room(int(inside.sum()), 1)
    if inside.sum() < 2:
        return None
    analysed = fitted.genes.analysed
    with start_workers(n_jobs) as workers:
        whole = _as_fitted(fitted, data, settings, workers)
        own = replace(data, spots=inside, mask=analysed)
        inputs = prepare(
            own, settings, workers, spatial=settings.beta != 0, format_1=is_format_1(fitted)
        )[0]
        narrowed = fitted.take_genes(np.flatnonzero(analysed))
        if (found := parts.parts_of(narrowed, domain, whole, inputs, settings)) is None:
            return None
        result = revise.split(narrowed, whole, domain, found.chances, found.contrasts)
    return result.take_genes(_positions(analysed)), found.confirmed


def is_format_1(fitted: Result) -> bool:
    return fitted.tissue is not None and bool(np.isnan(fitted.tissue.slope))


def _as_fitted(fitted: Result, data: Data, settings: Settings, workers: Workers) -> Inputs:
    analysed = fitted.genes.analysed
    data = replace(data, mask=analysed)
    inputs = prepare(
        data, settings, workers, spatial=settings.beta != 0, format_1=is_format_1(fitted)
    )[0]
    revise.require_unchanged(np.array_equal(inputs.used, analysed))
    return inputs


def is_smoothed(fitted: Result) -> bool:
    return fitted.spatial and fitted.beta > 0


def predict(
    fitted: Result,
    fitted_data: Data,
    fitted_values: str,
    data: Data,
    settings: Settings,
    partners: Array,
    *,
    n_jobs: int | None,
    judge: bool = False,
    find_others: bool = False,
) -> Outcome:
    """Label new spots. `partners` gives each new column's position in the fit, or −1.

    Of `fitted_data`, only the graph and the sections are used. With `judge`, the result has each
    spot's novelty, and with `find_others` too, novel spots get new domains.
    """
    check_n_jobs(n_jobs)
    scrutiny = _scrutiny(fitted, fitted_values, find_others) if judge else None
    genes = fitted.genes.take(partners)
    mask = genes.analysed if settings.flavor == "tissue" else genes.modules != NO_MODULE
    if data.library_genes is not None:
        mask &= data.library_genes
    if not mask.any() or _share_of_weight(genes, fitted) < _FEWEST_SHARED:
        raise ValueError(
            f"Only {mask.sum()} of the reference's genes are among the new genes. Both must "
            "name their genes the same way: symbols or Ensembl ids, in the same letter case."
        )
    spatial, partial = is_smoothed(fitted), _share_of_weight(genes, fitted) < _NEARLY_ALL
    with start_workers(n_jobs) as workers:
        inputs, reading = prepare(
            replace(data, mask=mask, depth_as_normalised=partial),
            settings,
            workers,
            spatial=spatial,
            format_1=is_format_1(fitted),
        )
        used = genes.take(np.flatnonzero(inputs.used))
        if settings.flavor == "tissue":
            has_graph = spatial and fitted_data.connectivity is not None
            space = open_graph(fitted_data, settings, workers, spatial=has_graph)
            result = tissue_prediction.predict(fitted, space, used, inputs, settings, scrutiny)
        elif reading.kind != fitted_values:
            raise ValueError(
                f"The reference was fitted on {fitted_values} values, but the new ones are "
                f"{reading.kind}. Preprocess both in the same way."
            )
        else:
            posterior, scores = (a.astype(np.float32) for a in paper.predict(fitted, used, inputs))
            result = replace(fitted, posterior=posterior, scores=scores)
    share = _share_of_weight(used, fitted)
    log.info("Prediction uses %d genes, with %.0f%% of the weight", len(used.weights), 100 * share)
    if share < _FEW_SHARED:
        warn(
            f"The {len(used.weights)} shared genes carry {share:.0%} of the reference's weight, so "
            "the labels are less certain. A reference fitted on the shared genes will do better."
        )
    if judge and result.novelty is None:
        result = replace(result, novelty=np.full(len(result.posterior), np.nan, np.float32))
    elif result.novelty is not None:
        _report_novel(result.novelty > NOVEL, inputs.space.sections, find_others)
    return _outcome(replace(result, genes=genes), data, inputs, reading)


def _scrutiny(fitted: Result, values: str, find_others: bool) -> tissue_prediction.Scrutiny | None:
    if fitted.tissue is not None and not is_format_1(fitted):
        of_counts = values != "scaled" and fitted.genes.means.min() >= 0
        return tissue_prediction.Scrutiny(of_counts, find_others)
    problem = (
        f"A reference fitted {'by fsplbm 0.1' if fitted.tissue else 'with the paper flavor'} "
        "cannot judge novelty"
    )
    remedy = "Fit it again with `fsplbm.tl.coclust` in the default flavor."
    if find_others:
        raise ValueError(f"{problem}, which `find_others` needs. {remedy}")
    warn(f"{problem}, so no spot is flagged, even if its tissue is not in the reference. {remedy}")
    return None


def _report_novel(novel: Array, sections: Array, find_others: bool) -> None:
    log.info("Novel: %d of %d spots", novel.sum(), len(novel))
    shares = np.bincount(sections, novel) / np.bincount(sections)
    if shares.max() > _MUCH and not find_others:
        warn(
            f"{shares.max():.0%} of the spots{' of one section' * (len(shares) > 1)} are novel: "
            "unlike any tissue in the reference, so their labels mean little. Check that the "
            "reference is of this organ, or give them new domains with `find_others=True`."
        )


def _share_of_weight(genes: Genes, fitted: Result) -> float:
    return float(((genes.weights**2).sum() + 1e-9) / ((fitted.genes.weights**2).sum() + 1e-9))


def _outcome(result: Result, data: Data, inputs: Inputs, reading: Reading) -> Outcome:
    adjacency = inputs.graph.adjacency if inputs.graph.has_edges else None
    if adjacency is not None and data.spots is not None:
        rows = sparse.identity(len(data.spots), np.float32, "csr")[data.spots]
        adjacency = (rows.T @ adjacency @ rows).tocsr()
    return Outcome(result, reading.kind, adjacency, inputs.space.layout, inputs.workers.n_passes)


def _positions(used: Array) -> Array:
    return np.where(used, np.cumsum(used) - 1, -1)


def _cut(tree: Tree, count: int, what: str) -> Array:
    if count > tree.n_levels or tree.cut(count).max() != count - 1:
        raise ValueError(
            f"The stored path has no partition into {count} {what}; its finest has "
            f"{tree.labels.max() + 1}. Run `fsplbm.tl.coclust` with `n_{what}={count}`."
        )
    return tree.cut(count)


def _report_unexplained(result: Result, settings: Settings, inputs: Inputs) -> None:
    if inputs.known is None or settings.n_domains != inputs.known.max() + 1:
        return
    if (share := known.unexplained(result.path, inputs.known)) > _MUCH:
        warn(
            f"{share:.0%} of the spots lie in structures that hold none of the labels in "
            "`known_key`, and were given the nearest name. Label those too, or have them found: "
            "pass `find_others=True`, or `--find-others` to the command."
        )


def _report(result: Result, settings: Settings, inputs: Inputs) -> None:
    log.info(
        "Found %d domains and %d modules; β = %.2f", result.n_domains, result.n_modules, result.beta
    )
    no_module = "No gene has a pattern beyond chance, so there is no module."
    if settings.n_domains is None and result.n_domains == 1 and settings.max_domains > 1:
        warn(
            "Only one domain was found: the spots differ no more than noise or a smooth trend "
            f"would make them. {no_module + ' ' if not result.n_modules else ''}Check the genes "
            "and the coordinates, or ask for a number with `n_domains`."
        )
    elif settings.flavor == "tissue" and settings.beta != 0 and not result.spatial:
        warn(
            "No spatial pattern was found, so the spots were grouped by expression alone. Check "
            "that the coordinates belong to these spots, in this order."
        )
    elif not result.n_modules:
        warn(f"{no_module} Ask for a number with `n_modules` to group the strongest genes anyway.")
    if settings.selection == "icl" and settings.flavor == "tissue" and result.spatial:
        warn(
            "With `selection='icl'` each number of domains was fitted afresh, but the ICL did not "
            "choose among them: it takes neighbouring spots to be independent. The tissue flavor's "
            "own criterion did."
        )
    _warn_if_domains_follow_samples(result.domains, inputs.space)
    for what, asked, found, bound in (
        ("domains", settings.n_domains, result.n_domains, settings.max_domains),
        ("modules", settings.n_modules, result.n_modules, settings.max_modules),
    ):
        if asked is None and found == bound > 1:
            warn(
                f"The number of {what} sits on its upper bound of {bound}, so there may be more. "
                f"Raise `max_{what}` (up to {LIMITS[settings.flavor]}), or set `n_{what}`."
            )
    if settings.flavor == "tissue":
        warn_of_alike_domains(result.blocks)
    if not result.converged:
        warn(f"The fit did not converge in {settings.max_iter} iterations. Raise `max_iter`.")


def _warn_if_domains_follow_samples(domains: Array, space: Space) -> None:
    groupings = [space.sections]
    # Fields of view are parts of a section, and hold few domains each.
    if space.batches is not None and space.batches.max() <= space.sections.max():
        groupings.append(space.batches)
    some = slice(None, None, len(domains) // 100_000 + 1)
    for groups in groupings:
        if not (groups.any() and domains.any()):
            continue
        share = normalized_mutual_info_score(groups[some], domains[some], average_method="min")
        if share > _FOLLOWING:
            warn(
                f"The domains follow the samples (normalised mutual information {share:.2f}), so "
                "they cannot be told from batch effects, and comparing them means little. Small "
                "cores of different regions do that too. Look at `fsplbm.pl.spread`; if patients "
                "or slides differ technically, name them in `batch_key`, or fit them apart."
            )
            return
