"""Changes to a fitted result: another cut of its paths, a merge, or a split."""

from dataclasses import replace

import numpy as np

from ..._types import Array
from ..inputs import Inputs, Space
from ..partitions import best_columns, keep_on_top
from ..result import Result
from ..settings import Settings
from .batches import without_shifts
from .domain_path import fuse_domains
from .domains import refine
from .finish import Overview, calibrate, completed, described, overview_of, scene_of
from .fit import at_full_resolution, fields, search_scale
from .module_path import regrouped
from .modules import Modules, module_scores
from .patterns import orthonormal
from .residuals import Residuals, log_slope


def as_fitted(fitted: Result, inputs: Inputs) -> Residuals:
    """The residuals under the transform of the fit."""
    assert fitted.tissue is not None
    if np.isnan(fitted.tissue.slope):
        return Residuals(inputs, 1.0, by_depth=False)
    return Residuals(inputs, fitted.tissue.slope)


def _checked(fitted: Result, inputs: Inputs) -> Residuals:
    assert fitted.tissue is not None
    residuals, genes = as_fitted(fitted, inputs), fitted.genes
    # Format 1 holds deviations within sections.
    comparable = not (np.isnan(fitted.tissue.slope) and inputs.space.sections.any())
    require_unchanged(
        np.allclose(residuals.levels, genes.means, rtol=1e-3, atol=1e-3 * genes.deviations.max())
        and (not comparable or np.allclose(residuals.deviations, genes.deviations, rtol=1e-2))
    )
    return residuals


def require_unchanged(unchanged: bool) -> None:
    if not unchanged:
        raise ValueError(
            "The expression values have changed since the fit, so it no longer applies. Restore "
            "them, or run `fsplbm.tl.coclust` again."
        )


def with_domains(fitted: Result, space: Space, labels: Array, settings: Settings) -> Result:
    """The fit loop again, on the stored patterns. The matrix is not read."""
    scene, overview = scene_of(fitted, space), overview_of(fitted, space)
    return completed(replace(fitted, gamma=np.nan), scene, space, labels, settings, overview)


def with_modules(fitted: Result, inputs: Inputs, labels: Array) -> Result:
    assert fitted.tissue is not None
    genes = regrouped(fitted, labels)
    result = replace(
        fitted,
        gamma=np.nan,
        scores=module_scores(_checked(fitted, inputs), Modules.of(genes, labels.max() + 1))[0],
        genes=genes,
        tissue=replace(fitted.tissue, unshifted_scores=None),
    )
    return described(result, inputs.space, overview_of(result, inputs.space))


def merged(fitted: Result, space: Space, renumbering: Array) -> Result:
    """Domain k becomes `renumbering[k]`. No spot crosses another border."""
    posterior = fitted.posterior @ np.eye(renumbering.max() + 1, dtype=np.float32)[renumbering]
    keep_on_top(posterior, renumbering[fitted.domains])
    result = replace(fitted, posterior=posterior, gamma=np.nan)
    return described(result, space, overview_of(result, space))


def parts_of(inputs: Inputs, settings: Settings) -> tuple[Array, Array] | None:
    """The chances of each part of one domain, and the gene coefficients that tell them apart.

    None if the domain is uniform. Only spatial patterns count, unless the fit ignores space or a
    number was asked for.
    """
    residuals = Residuals(inputs, log_slope(inputs))
    search = search_scale(inputs, residuals, settings)
    real = search.patterns.spatial if inputs.graph.has_edges else search.patterns.real
    path = fuse_domains(search.scene, settings, real=real)
    if path.n_domains == 1:
        return None
    labels, scene = path.tree.cut(path.n_domains), search.scene
    coefficients = search.patterns.coefficients
    if search.groups is not None:
        z = residuals.z_scores(fields(search, labels), search.groups)[0]
        labels = labels[search.groups]
        scene, coefficients, _ = at_full_resolution(inputs, residuals, search, z, labels)
    posterior = refine(scene, labels, settings).posterior
    calibrate(
        posterior, Overview(search.scene, search.groups), settings.random_state, searched=True
    )
    labels = best_columns(posterior)
    means = np.array([scene.patterns[labels == k].mean(axis=0) for k in range(path.n_domains)])
    gaps = orthonormal((means[1:] - means[0]).T.astype(np.float64))
    by_size = np.argsort(-np.bincount(labels), kind="stable")
    return posterior[:, by_size], coefficients @ gaps / residuals.deviations[:, None]


def split(fitted: Result, inputs: Inputs, domain: int, parts: Array, contrasts: Array) -> Result:
    """`domain` replaced by its `parts`. The `contrasts` join the patterns, for later steps."""
    assert fitted.tissue is not None and fitted.genes.profiles is not None
    residuals, space, count = _checked(fitted, inputs), inputs.space, parts.shape[1]
    labels, inside = fitted.domains, fitted.domains == domain
    shares = np.full((len(labels), count), 1 / count, np.float32)
    shares[inside] = parts
    before, own, after = np.hsplit(fitted.posterior, [domain, domain + 1])
    posterior = np.hstack([before, own * shares, after])
    labels[labels > domain] += count - 1
    labels[inside] += best_columns(parts)
    keep_on_top(posterior, labels)

    coefficients = contrasts * residuals.deviations[:, None]
    values = residuals.dot(coefficients)
    values = without_shifts(values, space.technical_groups, labels, fitted.tissue.technical)
    size = values[inside].std(axis=0) + 1e-30
    field = (values - values[inside].mean(axis=0)) * inside[:, None]
    profiles = residuals.tdot(orthonormal(field)) / np.sqrt(len(labels))
    result = replace(
        fitted,
        posterior=posterior,
        gamma=np.nan,
        genes=replace(
            fitted.genes,
            coefficients=np.hstack([fitted.genes.coefficients, coefficients / size]),  # type: ignore[list-item]
            profiles=np.hstack([fitted.genes.profiles, profiles]),
        ),
        tissue=replace(fitted.tissue, patterns=np.hstack([fitted.tissue.patterns, values / size])),
    )
    return described(result, space, overview_of(result, space))
