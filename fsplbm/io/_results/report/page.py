"""Filling in the page. The template escapes every name, and the script sets them as text."""

import base64
import hashlib
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from ...._adata.stored import COMPARISONS
from ....pl._canvas import module_order
from ..._sections import reading_warnings
from ..result import Result
from . import cohort, genes, maps, methods
from .levels import levels_of

# Mail adds a third, and many servers stop at 10 MB.
MOST_BYTES = 7_400_000
_LEAST_DETAIL = 0.01
_MACROS = ("cohort.html", "genes.html")
_MOST_TESTS = 300
_SIGNIFICANT = 0.05


def write_report(result: Result, notes: list[str], path: Path) -> None:
    script, style, page = (
        files(__package__).joinpath(f"report.{kind}").read_text("utf-8")
        for kind in ("js", "css", "html")
    )
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"number": _number, "counted": methods.counted, "heat": _heat}
    macros = [files(__package__).joinpath(name).read_text("utf-8").rstrip() for name in _MACROS]
    template = environment.from_string("\n".join([*macros, page]))
    mapped = sorted(set().union(*genes.mapped_markers(result)))
    described = genes.domains(result, mapped)
    content = _content(result, notes) | {
        "described": described,
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "style": style,
    }
    sections, detail = maps.section_maps(result), 1.0
    while True:
        data = _data(result, sections, mapped, detail) | {"hints": genes.hints(described)}
        html = template.render(content, data=data).encode()
        if len(html) <= MOST_BYTES or detail < _LEAST_DETAIL:
            break
        detail *= 0.8 * MOST_BYTES / len(html)
    path.write_bytes(html)


def _data(
    result: Result, sections: list[maps.SectionMap], mapped: list[int], detail: float
) -> dict[str, Any]:
    described, shown, limits = maps.describe(sections, result.stored.record["n_modules"], detail)
    gene_maps, gene_limits = maps.describe_genes(sections, np.array(mapped, int), detail)
    described = [section | own for section, own in zip(described, gene_maps, strict=True)]
    levels: list[dict[str, Any]] = []
    if shown:
        levels, classes = levels_of(result, np.concatenate(shown))
        parts = np.split(classes, np.cumsum([len(spots) for spots in shown])[:-1])
        for section, part in zip(described, parts, strict=True):
            section["classes"] = maps.pack(part)
    if (novel := result.stored.novel) is not None:
        for section, spots in zip(described, shown, strict=True):
            section["novel"] = maps.pack(novel[spots])
    ramp = colormaps["magma"](np.linspace(0, 1, maps.SHADES))
    return {
        "sections": described,
        "levels": levels,
        "limits": limits.T.tolist(),
        "geneLimits": gene_limits.T.tolist(),
        "ramp": [*map(to_hex, ramp), "#d3d3d3"],
    }


def _content(result: Result, notes: list[str]) -> dict[str, Any]:
    stored, codes = result.stored, result.domains.codes
    sizes = np.bincount(codes[codes >= 0], minlength=len(result.palette))
    warnings = [*reading_warnings(result.adata), *stored.warnings, *notes]
    for name in COMPARISONS:
        warnings += map(str, stored.record.get(name, {}).get("warnings", []))
    if not stored.is_whole:
        warnings += [
            "The data was subset or joined after the fit, which the tables still describe."
        ]
    modules = genes.modules(result)
    return {
        "section_names": list(result.sections),
        "n_spots": result.adata.n_obs,
        "n_unlabelled": int((codes < 0).sum()),
        "n_novel": None if stored.novel is None else int(stored.novel.sum()),
        "domains": [
            {"name": name, "colour": colour, "size": int(size), "share": size / sizes.sum()}
            for (name, colour), size in zip(result.palette.items(), sizes, strict=True)
            if size
        ],
        "palette": result.palette,
        "modules": modules,
        "by_peak": [modules[number] for number in module_order(stored)],
        "fitted_domains": stored.domain_names,
        "has_values": result.markers is not None,
        "score_unit": "SD" if stored.params["flavor"] == "tissue" else "expression",
        "has_terms": "enrichment" in result.table_names,
        "proportions": _proportions(result),
        "sharing": cohort.sharing(result),
        "comparison": _comparison(result),
        "genes": cohort.genes(result),
        "warnings": list(dict.fromkeys(warnings)),
        "methods": methods.paragraph(result),
        "settings": methods.settings(result),
    }


def _proportions(result: Result) -> list[dict[str, Any]]:
    if "proportions" not in result.table_names:
        return []
    conditions = {}
    if "comparison" in result.table_names:
        column = result.stored.comparison["condition_key"]
        if column in result.adata.obs:
            values = np.asarray(result.adata.obs[column])
            conditions = {
                name: ", ".join(map(str, dict.fromkeys(values[spots[:: 1 + len(spots) // 5000]])))
                for name, spots in result.sections.items()
            }
    return [
        {"name": name, "condition": conditions.get(name, ""), "parts": part.to_dict("records")}
        for name, part in result.table("proportions").groupby("section", sort=False)
    ]


def _comparison(result: Result) -> dict[str, Any] | None:
    if "comparison" not in result.table_names:
        return None
    tests = result.table("comparison")
    kinds = {}
    for kind, part in tests.groupby("kind"):
        rows = part.head(_MOST_TESTS)
        # Each interval as percentages of a bar on which no effect lies in the middle.
        ends = rows[["effect", "ci_low", "ci_high"]]
        reach = np.nan_to_num(ends.abs().to_numpy(), posinf=0).max() or 1
        places = (50 + 50 * ends / reach).clip(0, 100).add_prefix("at_")
        rows = rows.join(places).assign(significant=rows["p_adjusted"] <= _SIGNIFICANT)
        kinds[kind] = {"rows": rows.to_dict("records"), "n_tests": len(part)}
    return {
        "kinds": kinds,
        "n_tested": int(tests["p_value"].notna().sum()),
        "n_significant": int((tests["p_adjusted"] <= _SIGNIFICANT).sum()),
    }


def _number(value: float, form: str = "z.2f") -> str:
    return format(value, form).replace("-", "−") if np.isfinite(value) else "–"


def _heat(effect: float) -> str:
    # Saturating, so that the darkest cell can still be read.
    return to_hex(colormaps["RdBu_r"](0.5 + 0.36 * np.tanh(np.nan_to_num(effect) / 1.5)))
