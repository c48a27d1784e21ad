"""From the user's arrays to the model's inputs, in one or two passes over the matrix."""

from dataclasses import replace

import numpy as np

from .._graph import Graph, as_points, build_adjacency, clean_adjacency
from .._matrix import Matrix, Moments, Summary, open_source, variances_of
from .._matrix.recipe import ZeroForMissing
from .._matrix.recovery import Recover, Undo
from .._messages import log, warn
from .._model.inputs import Inputs, Space
from .._model.partitions import compact
from .._model.settings import Settings
from .._types import Array
from .._workers import Workers
from .data import Data
from .panels import measured_genes, only_gaps_are_missing
from .values import Reading, has_many_zeros, read_as, read_as_format_1

_SAMPLE = (8, 64)  # runs of spots, and their length


def open_graph(data: Data, settings: Settings, workers: Workers, *, spatial: bool) -> Space:
    """The graph, sections and batches of the spots that shape the fit."""
    sections = compact(data.of_spots(data.sections))
    batches = None if data.batches is None else compact(data.of_spots(data.batches))
    if not spatial:
        graph, layout = Graph.without_edges(len(sections), workers), "none"
    elif data.connectivity is not None:
        adjacency = clean_adjacency(data.connectivity, data.sections)
        if data.spots is not None:
            adjacency = adjacency[data.spots][:, data.spots]
        graph, layout = Graph(adjacency, workers), "given"
    elif data.coordinates is None:
        raise ValueError(
            "The spatial step needs `coordinates` or a `connectivity` graph. Pass one, or set "
            "`beta=0` to fit without it."
        )
    else:
        points = as_points(data.coordinates, len(data.sections), data.spots)
        adjacency, layout = build_adjacency(
            points, sections, kind=settings.graph, n_neighbors=settings.n_neighbors, workers=workers
        )
        graph = Graph(adjacency, workers)
    _warn_of_overlap(data, graph)
    return Space(graph, sections, batches, layout)


def _warn_of_overlap(data: Data, graph: Graph) -> None:
    if not (data.suspects and graph.has_edges):
        return
    stride = max(1, graph.n_spots // 5000)
    spots, neighbours = graph.adjacency[::stride].nonzero()
    for suspect in data.suspects:
        codes = data.of_spots(suspect.codes)
        # Between tiles of n spots that only touch, about 1.4 / √n of the edges cross.
        touching = np.clip(4 * np.sqrt((codes.max() + 1) / len(codes)), 0.1, 0.35)
        limit = touching if suspect.is_field else 0.2
        if len(spots) and np.mean(codes[spots * stride] != codes[neighbours]) > limit:
            remedy = f"If these are separate sections, pass `library_key={suspect.name!r}`."
            if suspect.is_field:
                remedy = "The coordinates seem local to each field of view: use global ones."
            warn(
                f"Spots with different `obs[{suspect.name!r}]` lie on top of each other and were "
                f"taken as neighbours. {remedy}"
            )
            return


def prepare(
    data: Data, settings: Settings, workers: Workers, *, spatial: bool, format_1: bool = False
) -> tuple[Inputs, Reading]:
    """With `format_1`, the values are read as results of that format read them."""
    n_spots = len(data.of_spots(data.sections))
    if n_spots < 2 or data.matrix.shape[1] < 1:
        raise ValueError(
            f"The expression matrix has shape {(n_spots, data.matrix.shape[1])}. At least two "
            "spots and one gene are needed: check the filters that were applied."
        )
    workers.announce("building the graph")
    space = open_graph(data, settings, workers, spatial=spatial)
    workers.announce("reading the values")
    matrix, read, summary, gaps = _finite_values(data, space.sections, workers)
    tissue = settings.flavor == "tissue"
    # A constant is no measurement: dividing by depth would make it vary, and it hides the counts.
    kept = _varies(summary, n_spots) | ~summary.gene_squares.any(axis=0)
    if tissue and not format_1 and kept.any() and not kept.all():
        read[read], matrix, gaps = kept, matrix.select(kept), gaps[:, kept]
        summary = matrix.summarise(space.sections)
    sample = matrix.excerpt(*_SAMPLE)
    if format_1 or not tissue:
        reading = read_as_format_1(summary, sample)
    else:
        reading = read_as(settings.values, summary, sample)
    if not tissue:
        reading = _for_the_paper(reading, settings, gaps)
    log.info("Values: %s; %s", reading.kind, reading.account)
    _check_library_sizes(data, settings, reading)
    used = np.ones(matrix.n_genes, bool) if data.mask is None else data.mask[read]
    as_given, matrix = matrix, matrix.then(*reading.steps) if reading.steps else matrix
    if excluding := data.depth_from_mask and reading.steps is not None and used.any():
        read[read], matrix, gaps, used = used, matrix.select(used), gaps[:, used], used[used]
    if reading.steps or excluding:
        summary = matrix.summarise(space.sections)
    used &= _varies(summary, n_spots)
    if not used.any():
        raise ValueError(
            f"No gene varies between the spots (n_features={len(used)}), so there is nothing to "
            "cluster. Check the layer, the gene mask and the number of spots."
        )
    if n_empty := int((summary.n_nonzero == 0).sum()):
        warn(
            f"{n_empty} spots have no expression, so their domains mean little. Remove them with "
            "`sc.pp.filter_cells(adata, min_genes=1)`."
        )
    if data.mask_by_default and tissue:
        _warn_if_genes_are_rare(summary, used, reading)

    counted = reading.steps is not None
    measured = np.ones(summary.gene_totals.shape, bool)
    if tissue and not format_1:
        if isinstance(data.panels, str):
            measured = measured_genes(data.panels, matrix, summary, space, counted) & ~gaps
        else:
            seen = summary.gene_squares > 0
            recorded = data.panels[np.unique(data.of_spots(data.sections))][:, read]
            measured = (recorded | seen | ~seen.any(axis=0)) & ~gaps
        _report_panels(measured[:, used])
    depths = _depths(summary, measured, space.sections) if counted else None
    if data.depth_as_normalised and depths is not None and not excluding:
        depths = _before_genes_were_dropped(depths, as_given, reading, space.sections)
    if data.library_sizes is not None and depths is not None:
        sizes = data.of_spots(data.library_sizes)
        depths = sizes * (depths.sum() / max(sizes.sum(), 1e-300))
    totals, squares = summary.gene_totals[:, used], summary.gene_squares[:, used].sum(axis=0)
    variances = variances_of(squares, totals.sum(axis=0) ** 2 / n_spots, n_spots)
    analysed = read.copy()
    analysed[read] = used
    matrix = matrix.select(used)
    if format_1 and depths is not None:  # no expectation at that depth was taken off
        typical = np.median(depths[depths > 0])
        factors = np.divide(typical, depths, out=np.zeros(len(depths)), where=depths > 0)
        matrix, depths = matrix.logged(factors.astype(np.float32)), None
    inputs = Inputs(
        matrix=matrix if tissue else matrix.kept(),
        moments=Moments(totals.sum(axis=0, keepdims=True) / n_spots, np.sqrt(variances)),
        used=analysed,
        n_detected=summary.n_nonzero,
        has_ties=summary.are_counts or has_many_zeros(summary.n_nonzero, len(used)),
        space=space,
        depths=depths,
        gene_totals=totals,
        measured=measured[:, used],
        known=data.of_spots(data.known),
    )
    return inputs, reading


def _finite_values(
    data: Data, sections: Array, workers: Workers
) -> tuple[Matrix, Array, Summary, Array]:
    """The columns that are read, their mask, their summary, and each section's NaN genes."""
    whole = Matrix(open_source(data.matrix, workers)).among(data.spots)
    read = np.ones(whole.n_genes, bool) if data.library_genes is None else data.library_genes.copy()
    summary = whole.select(read).summarise(sections)
    broken = ~np.isfinite(summary.gene_totals).all(axis=0)
    if data.mask is not None and (broken & ~data.mask[read]).any():  # harmless if masked out
        read[read] = ~broken | data.mask[read]
        summary = whole.select(read).summarise(sections)
    matrix, gaps = whole.select(read), np.isnan(summary.gene_totals)
    if n_bad := int((~np.isfinite(summary.totals)).sum()):
        if not only_gaps_are_missing(matrix, sections, summary):
            raise ValueError(
                f"{n_bad} spots have NaN or infinite expression values. Remove those spots or "
                "genes, or replace the values; dividing by the total of an empty spot is a common "
                "cause. If sections measured different genes, name them in `library_key`."
            )
        matrix = matrix.then(ZeroForMissing())
        summary = matrix.summarise(sections)
    return matrix, read, summary, gaps


def _varies(summary: Summary, n_spots: int) -> Array:
    explained = summary.gene_totals.sum(axis=0) ** 2 / n_spots
    return variances_of(summary.gene_squares.sum(axis=0), explained, n_spots) > 0


def _for_the_paper(reading: Reading, settings: Settings, gaps: Array) -> Reading:
    if gaps.any():
        raise ValueError(
            "Some sections have NaN for genes that others measured, which `flavor='paper'` cannot "
            "allow for. Keep the shared genes with `mask_var`, or use the default flavor."
        )
    kind = reading.kind if settings.values == "auto" else settings.values
    if kind == "counts":
        warn(
            "The values look like raw counts, and `flavor='paper'` takes them as they are. Run "
            "`sc.pp.normalize_total` and `sc.pp.log1p` first, as the paper does."
        )
    return replace(reading, kind=kind, steps=None, account="used as they are")


def _check_library_sizes(data: Data, settings: Settings, reading: Reading) -> None:
    if data.library_sizes is not None and (reading.steps is None or reading.kind != "counts"):
        raise ValueError(
            f"Library sizes are used by `flavor='tissue'` on raw counts, but this is "
            f"`flavor={settings.flavor!r}` on {reading.kind} values. Leave them out, or pass the "
            "counts."
        )


def _depths(summary: Summary, measured: Array, sections: Array) -> Array:
    """Each spot's total, or what it would have been had its section measured every gene."""
    if measured.all():
        return summary.totals
    shared = summary.gene_totals[:, measured.all(axis=0)].sum(axis=1)
    rates = summary.gene_totals.sum(axis=0) / np.maximum(shared @ measured, 1e-30)
    return summary.totals / np.maximum(measured @ rates / rates.sum(), 1e-30)[sections]


def _before_genes_were_dropped(
    depths: Array, values: Matrix, reading: Reading, sections: Array
) -> Array:
    """Spots were normalised to one total, so what is left of it tells what share was kept."""
    match reading.steps:
        case (Recover(links=(link,)),) if not link.floored:
            kept = values.then(Undo(link, 1.0)).summarise(sections).totals
            typical = (np.bincount(sections, kept) / np.bincount(sections))[sections]
            return depths * typical / np.maximum(kept, 1e-30)
    return depths


def _report_panels(measured: Array) -> None:
    n_shared, n_genes = int(measured.all(axis=0).sum()), measured.shape[1]
    if n_shared == 0:
        raise ValueError(
            "No gene varies that all sections measured. Check that they name their genes in the "
            "same way, or fit them apart."
        )
    if n_shared < n_genes:
        warn(
            f"The sections measured different genes. They are joined through the {n_shared} of "
            f"{n_genes} that all share, and each adds its own. If all did measure every gene, pass "
            "`panels='same'`."
        )


def _warn_if_genes_are_rare(summary: Summary, used: Array, reading: Reading) -> None:
    """Selection by dispersion favours rare genes, and drops the abundant ones that mark domains."""
    if reading.steps is None:
        return
    totals = summary.gene_totals.sum(axis=0)
    share = totals[used].sum() / totals.sum()
    if share < min(1 / 3, 1.5 * used.mean()):
        warn(
            f"Only the genes in `var['highly_variable']` are used, and they hold {share:.0%} of "
            "the counts. The tissue flavor weighs genes itself, and is often much more accurate "
            "with all of them: pass `mask_var=None`, or `--all-genes` to the command."
        )
