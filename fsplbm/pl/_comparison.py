"""What differs between conditions: all the effects, and the samples behind the clearest."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from .. import get
from .._adata.stored import Stored
from .._cohort.design import contrast_names
from .._messages import examples
from .._model.settings import integer
from ._blocks import blocks_size, label_blocks
from ._canvas import (
    MISSING,
    NO_MODULES,
    add_colorbar,
    as_list,
    domain_colours,
    finish,
    module_order,
    note,
    open_result,
    score_label,
    top_genes,
)
from ._text import counted, plain, tallest, widest, wrapped

_ABUNDANCE_INCHES = 2.8


def comparison(
    adata: Any,
    *,
    contrast: Any = None,
    domain: Any = None,
    module: Any = None,
    n_tests: int = 4,
    max_p_adjusted: float = 0.05,
    n_genes: int = 2,
    cmap: str = "RdBu_r",
    gene_symbols: str | None = None,
    key: str = "fsplbm",
    table_key: str | None = None,
    show: bool | None = None,
) -> list[Axes] | None:
    """Draw the effects of each contrast, and below them each sample's values in the top tests.

    On the left are the domains' abundances with 95% intervals, and on the right the modules'
    activities in each domain. Grey blocks have no estimate. Lines join paired samples.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.compare`.
    contrast
        The contrast or contrasts to draw, such as ``"treated vs control"``; by default all.
    domain, module
        Show the samples' values only for these domains or modules.
    n_tests
        For how many of the most significant tests the samples' values are shown.
    max_p_adjusted
        Effects with an adjusted p-value up to this get a star.
    n_genes
        How many of each module's top genes are named.
    cmap, gene_symbols, key, table_key, show
        As in :func:`spatial`.

    Returns
    -------
    The axes, if the figure is not shown: two for each contrast, and then one for each test.
    """
    stored = open_result(adata, key, table_key)
    record = stored.comparison
    conditions, reference = list(record["conditions"]), record["reference"]
    others, names = map(list, zip(*contrast_names(record).items(), strict=True))
    contrasts = {others[i]: names[i] for i in numbers_of(contrast, names, "contrast")}
    tests = pd.DataFrame(record["tests"])
    tests = tests[tests["condition"].isin(contrasts)]
    top = _top_tests(stored, tests, domain, module).head(integer(n_tests, "n_tests", 0))
    # The shares and then each module's means, by domain and sample.
    values = get.comparison(stored.adata, per_sample=True, key=key)["value"].to_numpy()
    values = values.reshape(-1, *record["counts"].shape[::-1])
    genes = top_genes(stored, n_genes, gene_symbols)

    width, height = blocks_size(stored, n_genes, gene_symbols)
    widths = [_ABUNDANCE_INCHES, width - widest(stored.domain_names, 8) - 1.0]
    width = max(width + _ABUNDANCE_INCHES, 10.0)
    headings = [
        wrapped(f"{name}\n{_caption(tests[tests['condition'] == n], max_p_adjusted)}", 9.5, 10)
        for n, name in contrasts.items()
    ]
    ncols = max(1, int(width // max(2.5, 0.9 + 0.25 * len(conditions))))
    room = width / ncols - 0.8
    titles = [wrapped(_title(stored, test, genes, contrasts), room, 8) for test in top.itertuples()]
    order = [reference, *others] if len(others) == 1 else list(range(len(conditions)))
    labels, upright = _condition_labels([conditions[number] for number in order], room)
    row = 1.9 + tallest(titles, 8) + (widest if upright else tallest)(labels, 8)
    heights = [height + tallest([heading], 10) for heading in headings]
    heights += [row * -(-len(top) // ncols)] * bool(len(top))
    figure = plt.figure(figsize=(width, sum(heights)), layout="constrained")
    parts = list(figure.subfigures(len(heights), height_ratios=heights, squeeze=False).flat)

    axes, norm = [], _scale(tests[tests["module"] >= 0])
    for part, number, heading in zip(parts, contrasts, headings, strict=False):
        part.suptitle(heading, size=10)
        left, right = part.subplots(1, 2, width_ratios=widths)
        own = tests[tests["condition"] == number]
        own = own.assign(starred=own["p_adjusted"] <= max_p_adjusted)
        if stored.record["n_modules"]:
            _draw_activity(right, stored, own[own["module"] >= 0], genes, norm, cmap)
            left.set_ylim(right.get_ylim())
        else:
            note(right, f"{NO_MODULES}.")
            left.set_ylim(stored.record["n_domains"], 0)
        _draw_abundance(left, stored, own[own["module"] < 0])
        axes += [left, right]
    for index, (test, title) in enumerate(zip(top.itertuples(), titles, strict=True)):
        panel = parts[-1].add_subplot(-(-len(top) // ncols), ncols, index + 1)
        _draw_samples(panel, record, values[test.module + 1, test.domain], order)
        panel.set_xticks(range(len(labels)), labels, rotation=90 * upright)
        panel.set_title(title, size=8)
        share = test.module < 0
        panel.set_ylabel("share of spots" if share else f"mean {score_label(stored)}", size=8)
        axes.append(panel)
    return finish(axes, None, show)


def _condition_labels(names: list[str], inches: float) -> tuple[list[str], bool]:
    """Labels that share `inches` along an axis, and whether they must stand upright."""
    each = 0.92 * inches / len(names)
    if widest((word for name in names for word in name.split()), 8) <= each:
        return [wrapped(name, each, 8) for name in names], False
    labels = [wrapped(name, 1.5, 8) for name in names]
    return (labels if tallest(labels, 8) <= each else list(map(plain, names))), True


def numbers_of(wanted: Any, names: list[str], what: str) -> list[int]:
    """Where in `names` the wanted ones are; all for None."""
    chosen = names if wanted is None else [str(name) for name in as_list(wanted)]
    if (unknown := [name for name in chosen if name not in names]) or not chosen:
        raise ValueError(
            f"There is no {what} {examples(unknown)}. Choose from: {examples(names, 30)}."
        )
    return [number for number, name in enumerate(names) if name in chosen]


def _top_tests(stored: Stored, tests: pd.DataFrame, domain: Any, module: Any) -> pd.DataFrame:
    tests = tests[tests["domain"].isin(numbers_of(domain, stored.domain_names, "domain"))]
    if module is not None:
        tests = tests[tests["module"].isin(numbers_of(module, stored.module_names, "module"))]
    tests = tests.dropna(subset="effect")
    # Without p-values the largest effects lead, each measured against its own kind.
    size = tests["effect"].abs()
    size = size / size.groupby(tests["module"] < 0).transform("mean")
    return tests.iloc[np.lexsort((-size, tests["p_value"]))].drop_duplicates(["domain", "module"])


def _caption(tests: pd.DataFrame, level: float) -> str:
    tested = tests["p_adjusted"].notna()
    if not tested.any():
        return f"no p-values: {tests['note'].iloc[tests['effect'].notna().argmax()]}"
    found = (tests["p_adjusted"] <= level).sum()
    untested = (~tested & tests["effect"].notna()).any()
    return (
        f"* adjusted p ≤ {level:g}: {found} of {counted(tested.sum(), 'test')}"
        + "; ? untested" * bool(untested)
    )


def _title(stored: Stored, test: Any, genes: dict[str, str], contrasts: dict[int, str]) -> str:
    what = f"domain {stored.domain_names[test.domain]}"
    if test.module >= 0:
        name = stored.module_names[test.module]
        what = f"module {name}{f' ({genes[name]})' if name in genes else ''} in {what}"
    if np.isnan(test.p_adjusted):
        return what
    which = f"{contrasts[test.condition]}: " if len(stored.comparison["conditions"]) > 2 else ""
    return f"{what}\n{which}adjusted p = {test.p_adjusted:.2g}"


def _scale(tests: pd.DataFrame) -> CenteredNorm:
    """Effects within their intervals must not fill the colour scale."""
    widths = (tests["ci_high"] - tests["ci_low"]).dropna()
    reach = np.nanmax([*tests["effect"].abs(), widths.median() if len(widths) else 0, 1e-6])
    return CenteredNorm(0, reach)


def _draw_activity(
    ax: Axes, stored: Stored, tests: pd.DataFrame, genes: dict[str, str], norm: Any, cmap: str
) -> None:
    order, n_domains = module_order(stored), stored.record["n_domains"]
    effects = tests.pivot(index="domain", columns="module", values="effect").to_numpy()[:, order]
    colours = plt.get_cmap(cmap).with_extremes(bad=MISSING)
    extent = (0, len(order), n_domains, 0)
    image = ax.imshow(effects, cmap=colours, norm=norm, aspect="auto", extent=extent)
    untested = tests["effect"].notna() & tests["p_adjusted"].isna()
    marked = tests["starred"] | (untested & tests["p_adjusted"].notna().any())
    for test in tests[marked].itertuples():
        dark = np.dot(image.to_rgba(test.effect)[:3], [0.3, 0.6, 0.1]) < 0.5
        ax.text(
            list(order).index(test.module) + 0.5,
            test.domain + 0.5,
            "*" if test.starred else "?",
            ha="center",
            va="center_baseline",
            size=13 if test.starred else 8,
            color="white" if dark else "black",
        )
    rows = list(range(n_domains)), np.arange(n_domains + 1)
    label_blocks(ax, stored, rows, (list(order), np.arange(len(order) + 1)), genes)
    ax.set_yticks([])
    ax.set_xlabel("module")
    ax.set_title("activity", size=10)
    add_colorbar(image, ax, f"difference in {score_label(stored)}")


def _draw_abundance(ax: Axes, stored: Stored, tests: pd.DataFrame) -> None:
    rows = tests["domain"] + 0.5
    ax.axvline(0, color="0.6", lw=0.8)
    ax.hlines(rows, tests["ci_low"], tests["ci_high"], color="0.2", lw=1)
    ax.scatter(tests["effect"], rows, color=domain_colours(stored), zorder=3)
    for row in rows[tests["starred"]]:
        ax.text(1, row, "*", transform=ax.get_yaxis_transform(), va="center_baseline", size=13)
    ax.set_yticks(rows, map(plain, stored.domain_names))
    ax.set(xlabel="log odds ratio", ylabel="domain")
    ax.set_title("abundance", size=10)
    ax.tick_params(labelsize=8)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(visible=False)


def _draw_samples(ax: Axes, record: dict[str, Any], values: Any, order: list[int]) -> None:
    """A dot for each sample and a bar at each condition's mean, with the conditions in `order`."""
    columns = np.argsort(order)[record["sample_conditions"]]
    samples = pd.DataFrame({"name": record["sample_names"], "condition": columns, "y": values})
    samples = samples.dropna().sort_values("condition", kind="stable")
    groups = samples.groupby("condition")
    places = (groups.cumcount() + 0.5) / groups["y"].transform("size") - 0.5
    samples["x"] = samples["condition"] + 0.5 * places
    for _, same in samples.groupby("name"):
        if len(same) > 1:
            ax.plot(same["x"], same["y"], color="0.75", lw=0.6)
    ax.scatter(samples["x"], samples["y"], s=18 if len(samples) < 40 else 7, c="0.15", zorder=3)
    means = groups["y"].mean()
    ax.hlines(means, means.index - 0.33, means.index + 0.33, color="#c0392b", lw=1.5)
    ax.set_xlim(-0.6, len(record["conditions"]) - 0.4)
    ax.tick_params(labelsize=8)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(visible=False)
