"""The parts of one domain: the fit's search, on its spots, and on each half of the molecules.

A trend along the tissue recurs as well as a layer does, but it runs through the other domains too.
So distances are measured against the spread within those.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial.distance import pdist
from sklearn.metrics import adjusted_rand_score

from ..._matrix import Moments
from ..._matrix.halving import Half
from ..._types import Array
from ..inputs import Inputs
from ..partitions import best_columns, group_means
from ..result import Result, Tree
from ..settings import Settings
from . import tuning
from .batches import without_shifts
from .bins import Bins
from .components import find_components, orthonormal
from .embedding import Embedding, root_mean_square
from .fit import embedded, settled
from .fusion import fuse_domains
from .residuals import Residuals, log_slope
from .smoothing import Start
from .uncertainty import borders

_FEWEST_OUTSIDE = 100  # bins of other domains, to estimate their spread from


@dataclass(frozen=True)
class Parts:
    chances: Array  # spots × parts, from the largest down
    contrasts: Array  # the gene coefficients that tell them apart
    confirmed: bool


@dataclass(frozen=True)
class _Search:
    coefficients: Array
    spots: Embedding
    bins: Bins
    tree: Tree
    count: int  # the most parts that the fit's criterion allows
    unit: float  # of the bins' values, in deviations within the other domains; inf without those


def parts_of(
    fitted: Result, domain: int, whole: Inputs, own: Inputs, settings: Settings
) -> Parts | None:
    """None if there are none, unless `settings` ask for a number. `own` is the domain's input."""
    tissue, asked, fallback = embedded(fitted, whole.space)[1], settings.n_domains, None
    # The fit's components know the tissue's layers. Fresh ones know what only this domain holds.
    for fresh in (False, True):
        search = partial(_search, fitted, domain, tissue, settings, fresh)
        found = search(whole, own)
        fallback = fallback or found
        if counts := [asked] if asked else range(found.count, 1, -1):
            halves = list(map(search, _halves(whole), _halves(own)))
            for count in counts:
                if _holds(found, halves, count):
                    return _drawn(found, count, settings, confirmed=True)
    return _drawn(fallback, asked, settings, confirmed=False) if asked and fallback else None


def _halves(inputs: Inputs) -> list[Inputs]:
    """Values that are no counts have no molecules, and both halves are then the whole."""
    if inputs.depths is None:
        return [inputs, inputs]
    moments = Moments(inputs.moments.means / 2, inputs.moments.deviations / 2)
    half = replace(
        inputs, moments=moments, depths=inputs.depths / 2, gene_totals=inputs.gene_totals / 2
    )
    return [replace(half, matrix=inputs.matrix.then(Half(first))) for first in (True, False)]


def _search(
    fitted: Result,
    domain: int,
    tissue: Bins,
    settings: Settings,
    fresh: bool,
    whole: Inputs,
    own: Inputs,
) -> _Search:
    assert fitted.tissue is not None and fitted.genes.coefficients is not None
    coefficients, real = fitted.genes.coefficients / fitted.genes.deviations[:, None], True
    if fresh:
        inner = Residuals(own, log_slope(own))
        components = find_components(inner, own)
        coefficients = np.zeros((len(own.used), components.values.shape[1]))
        coefficients[own.used] = components.coefficients / inner.deviations[:, None]
        coefficients = coefficients[whole.used]
        real = components.spatial if fitted.spatial else components.real
    residuals, labels = Residuals(whole, fitted.tissue.slope), fitted.domains
    values = residuals.dot(coefficients * residuals.deviations[:, None])
    values = without_shifts(values, whole.space.technical_groups, labels, fitted.tissue.technical)
    inside = values[labels == domain] - values[labels == domain].mean(axis=0)

    def on(root: Array, isotropy: float) -> _Search:
        scaled = inside @ root.astype(np.float32)
        size, batches = root_mean_square(scaled), own.space.technical_groups
        spots = Embedding(scaled / size, own.graph, fitted.pooling, fitted.spatial, isotropy)
        bins = Bins.of(spots, batches, len(labels) / tissue.count)
        path = fuse_domains(bins.embedding, settings, real=real)
        unit = root_mean_square(group_means(scaled, bins.of_spots)) if isotropy else np.inf
        return _Search(coefficients @ root, spots, bins, path.tree, path.n_domains, unit)

    means, kinds = group_means(values, tissue.of_spots), tissue.commonest(labels)
    spread = means - group_means(means, kinds)[kinds]
    spread = tissue.embedding.graph.pool(spread, max(fitted.pooling, 2))[kinds != domain]
    if not fitted.spatial or len(spread) < _FEWEST_OUTSIDE:
        return on(np.eye(values.shape[1]), 0.0)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(spread.T)))
    # Drawn towards the median, as one strong trend would dominate the mean.
    variances += (
        np.median(variances) * tuning.PRIOR_SPOTS / len(spread) + 1e-6 * variances[-1] + 1e-30
    )
    found = on(axes / np.sqrt(variances), 1.0)
    if found.count == 1 and not fresh:  # that scale magnifies the noise of single cells
        return replace(found, count=min(on(np.eye(values.shape[1]), 0.0).count, 2))
    return found


def _drawn(found: _Search, count: int, settings: Settings, *, confirmed: bool) -> Parts:
    start = Start.near(found.tree.cut(count), found.bins)
    chances = settled(found.spots, found.bins, start, settings)[0].posterior
    labels = best_columns(chances)
    means = group_means(found.spots.values, labels)
    contrasts = found.coefficients @ orthonormal((means[1:] - means[0]).T.astype(np.float64))
    return Parts(chances[:, np.argsort(-np.bincount(labels), kind="stable")], contrasts, confirmed)


def _holds(found: _Search, halves: list[_Search], count: int) -> bool:
    """Whether `count` parts recur, lie far apart, and do not merely divide a slope."""
    embedding, labels = found.bins.embedding, found.tree.cut(count).astype(np.intp)
    cuts = [own.tree.cut(count)[own.bins.of_spots] for own in halves]
    if adjusted_rand_score(*cuts) < tuning.RECURRING:
        return False
    if pdist(group_means(embedding.values, labels)).min() < tuning.PART_GAP / found.unit:
        return False
    # Narrow blocks of a slope look like steps, but its two halves do not.
    both = found.tree.cut(2).astype(np.intp), labels
    linear = replace(embedding, values=embedding.values / 100)  # so small that none is drawn in
    sharpness = min(borders(linear, own)[:, 3].min(initial=1) for own in both)
    return bool(sharpness >= tuning.PART_STEP or not embedding.spatial)
