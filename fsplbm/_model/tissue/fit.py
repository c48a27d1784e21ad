"""The tissue flavor's three steps, in order."""

from dataclasses import replace

import numpy as np

from ..._graph import Graph
from ..._messages import log
from ..._types import Array
from ..inputs import Inputs
from ..partitions import one_hot
from ..result import NO_MODULE, Blocks, Genes, Path, Result
from ..settings import Settings
from .components import find_components
from .domain_path import fuse_domains
from .domains import Domains, reported
from .module_path import fuse_modules
from .modules import Modules
from .sections import Sections
from .standard import Standardised

_SWEEPS_PER_ROUND = 2
_SETTLED = 5e-3  # share of spots that may still move


def fit(inputs: Inputs, settings: Settings) -> Result:
    matrix = Standardised(inputs.matrix, inputs.moments, Sections(inputs.sections))
    inputs.workers.announce("finding spatial patterns")
    components = find_components(matrix, inputs.graph, inputs.n_detected, settings.pooling)
    log.info(
        "Patterns: %d, %s; pooling depth %d",
        components.scores.shape[1],
        "spatial" if components.spatial else "none of them spatial",
        components.pooling,
    )

    inputs.workers.announce("fusion")
    raw_centres = matrix.raw_means() @ components.coefficients
    domain_path = fuse_domains(components, inputs.graph, matrix.sections, raw_centres, settings)
    module_path = fuse_modules(components.profiles, settings)
    candidates = np.insert(domain_path.candidates, 1, module_path.n_modules, axis=1)
    path = Path(domain_path.tree, module_path.tree, candidates)
    modules = _first_modules(
        module_path.tree.cut(module_path.n_modules), components.profiles / np.sqrt(matrix.n_spots)
    )
    pooling, spatial = components.pooling, components.spatial
    del components

    inputs.workers.announce("refining domains and modules")
    labels = domain_path.tree.cut(domain_path.n_domains)
    result = _refine(inputs, matrix, labels, modules, settings, path, spatial)
    return replace(result, gamma=domain_path.gamma, pooling=pooling)


def refit(
    previous: Result, inputs: Inputs, labels: tuple[Array, Array], settings: Settings
) -> Result:
    """Step III again, from other labels of the path and the genes' earlier weights."""
    matrix = Standardised(inputs.matrix, inputs.moments, Sections(inputs.sections))
    modules = Modules.from_correlations(labels[1], previous.genes.weights, labels[1].max() + 1)
    result = _refine(inputs, matrix, labels[0], modules, settings, previous.path, previous.spatial)
    return replace(result, pooling=previous.pooling)


def refit_domains(
    previous: Result, graph: Graph, sections: Array, labels: Array, settings: Settings
) -> Result:
    """Step III on stored scores, with the modules held fixed. The matrix is not read."""
    by_section = Sections(sections)
    modules = Modules.of(
        previous.genes.take(previous.genes.analysed.nonzero()[0]), previous.n_modules
    )
    scores = previous.scores - by_section.spread(by_section.means(previous.scores))
    scores = (scores * np.sqrt(modules.information)).astype(np.float32)
    domains = Domains(graph, by_section, labels, scores, spatial=previous.spatial)
    domains.choose_smoothing(settings.beta)
    trace: list[float] = []
    converged = False
    while len(trace) < settings.max_iter and not converged:
        converged = domains.sweep() <= _SETTLED
        trace.append(domains.objective() + modules.objective(len(labels)))
    scores, blocks = _summarise(domains, modules)
    return replace(
        previous,
        posterior=reported(domains.posterior, domains.strays),
        scores=scores,
        blocks=blocks,
        beta=domains.beta,
        gamma=np.nan,
        strays=domains.strays,
        objective=np.array(trace),
        converged=converged,
    )


def _first_modules(labels: Array, correlations: Array) -> Modules:
    count = labels.max() + 1
    members = one_hot(labels, count) * (labels != NO_MODULE)[:, None]
    axes = members.T @ (correlations * np.linalg.norm(correlations, axis=1, keepdims=True))
    axes /= np.maximum(np.linalg.norm(axes, axis=1, keepdims=True), 1e-30)
    return Modules.from_correlations(labels, (correlations * axes[labels]).sum(axis=1), count)


def _refine(
    inputs: Inputs,
    matrix: Standardised,
    labels: Array,
    modules: Modules,
    settings: Settings,
    path: Path,
    spatial: bool,
) -> Result:
    """Domains and modules in turn. With β fixed, every step raises one objective."""
    n_spots = matrix.n_spots
    scores = matrix.dot(modules.coefficients())
    domains = Domains(inputs.graph, matrix.sections, labels, scores, spatial=spatial)
    domains.choose_smoothing(settings.beta)
    least_gain = settings.tol * n_spots * (modules.labels != NO_MODULE).sum()
    trace: list[float] = []
    while True:
        for _ in range(_SWEEPS_PER_ROUND):
            domains.sweep()
        trace.append(domains.objective() + modules.objective(n_spots))
        converged = len(trace) > 1 and bool(trace[-1] - trace[-2] <= least_gain)
        if converged or len(trace) >= settings.max_iter:
            break
        activities, squares = domains.activities()
        modules = modules.updated(matrix.tdot(activities), squares, n_spots)
        domains.set_scores(matrix.dot(modules.coefficients()))

    modules = modules.in_gene_units()
    scores, blocks = _summarise(domains, modules)
    means = matrix.sections.sizes @ inputs.moments.means / n_spots
    return Result(
        posterior=reported(domains.posterior, domains.strays),
        scores=scores,
        genes=Genes(modules.labels, modules.weights, modules.loadings, means, matrix.deviations),
        blocks=blocks,
        path=path,
        beta=domains.beta,
        gamma=np.nan,
        pooling=0,
        spatial=spatial,
        strays=domains.strays,
        objective=np.array(trace),
        converged=converged,
    )


def _summarise(domains: Domains, modules: Modules) -> tuple[Array, Blocks]:
    """Scores and blocks in the units of standardised genes, with section shifts removed."""
    unit = 1 / np.sqrt(modules.information)
    scores = domains.scores + domains.sections.spread(domains.shifts.astype(np.float32))
    scores *= unit.astype(np.float32)
    workers = domains.graph.workers
    sizes = domains.sections.sums(domains.posterior).sum(axis=0)[:, None]
    means = workers.inner(domains.posterior, scores) / sizes
    variances = np.maximum(workers.inner(domains.posterior, scores**2) / sizes - means**2, 0)
    # One spot's worth of the shared variance keeps the error of a tiny domain above zero.
    variances = (sizes * variances + np.diag(domains.model.covariance) * unit**2) / (sizes + 1)
    return scores, Blocks(means, np.sqrt(variances / sizes), variances)
