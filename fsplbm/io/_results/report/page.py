"""Filling in the page. The template escapes every name, and the script sets them as text."""

import base64
import hashlib
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex

from ...._adata import gather
from ...._adata.stored import COMPARISONS
from ..._sections import reading_warnings
from ..result import Result
from . import cohort, maps, methods
from .levels import levels_of

# Mail adds a third, and many servers stop at 10 MB.
MOST_BYTES = 7_400_000
_LEAST_DETAIL = 0.01
_MOST_GENES = 500
_MOST_TERMS = 15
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
    macros = files(__package__).joinpath("cohort.html").read_text("utf-8")
    template = environment.from_string(macros.rstrip() + "\n" + page)
    content = _content(result, notes) | {
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "style": style,
    }
    sections, detail = maps.section_maps(result), 1.0
    while True:
        html = template.render(content, data=_data(result, sections, detail)).encode()
        if len(html) <= MOST_BYTES or detail < _LEAST_DETAIL:
            break
        detail *= 0.8 * MOST_BYTES / len(html)
    path.write_bytes(html)


def _data(result: Result, sections: list[maps.SectionMap], detail: float) -> dict[str, Any]:
    described, shown, limits = maps.describe(sections, result.stored.record["n_modules"], detail)
    levels: list[dict[str, Any]] = []
    if shown:
        levels, classes = levels_of(result, np.concatenate(shown))
        parts = np.split(classes, np.cumsum([len(spots) for spots in shown])[:-1])
        for section, part in zip(described, parts, strict=True):
            section["classes"] = maps.pack(part)
    ramp = colormaps["magma"](np.linspace(0, 1, maps.SHADES))
    return {
        "sections": described,
        "levels": levels,
        "limits": limits.T.tolist(),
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
    means = stored.blocks.means
    contrasts = means - pd.DataFrame(means).mean().to_numpy()
    return {
        "section_names": list(result.sections),
        "n_spots": result.adata.n_obs,
        "n_unlabelled": int((codes < 0).sum()),
        "domains": [
            {"name": name, "colour": colour, "size": int(size), "share": size / sizes.sum()}
            for (name, colour), size in zip(result.palette.items(), sizes, strict=True)
            if size
        ],
        "palette": result.palette,
        "modules": _modules(result),
        "fitted_domains": stored.domain_names,
        "contrasts": contrasts.T,
        "reach": np.quantile(np.nan_to_num(np.abs(contrasts)), 0.95) if contrasts.size else 0,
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


def _modules(result: Result) -> list[dict[str, Any]]:
    """By number, since the user may have given two the same name."""
    stored = result.stored
    names = gather.gene_names(result.adata, result.gene_symbols)
    modules = []
    for number, name in enumerate(stored.module_names):
        genes = np.flatnonzero(stored.genes.modules == number)
        genes = genes[np.argsort(-stored.genes.weights[genes], kind="stable")]
        terms = []
        if "enrichment" in result.table_names:
            table = stored.enrichment
            table = table[(table["module"] == number) & (table["p_adjusted"] <= _SIGNIFICANT)]
            terms = table.head(_MOST_TERMS).to_dict("records")
        modules.append(
            {
                "name": name,
                "n_genes": len(genes),
                "genes": list(names[genes[:_MOST_GENES]]),
                "terms": terms,
            }
        )
    return modules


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


def _heat(value: float, reach: float) -> str:
    # Saturating, so that one extreme block does not bleach the rest.
    return to_hex(
        colormaps["RdBu_r"](0.5 + 0.3 * np.tanh(2.5 * np.nan_to_num(value) / (reach or 1)))
    )
