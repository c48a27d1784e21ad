"""Reading a result back from an AnnData, in any released format."""

from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._genes.markers import Markers
from .._genes.programmes import doubts
from .._messages import examples, warn
from .._model.partitions import best_columns
from .._model.result import NOVEL, Blocks, Genes, Path, Result, Tissue, Tree
from .._model.tissue import tuning
from .._types import Array
from .gather import group_names
from .migration import from_format_1, with_evidence
from .naming import Naming
from .slots import FORMAT_VERSION, Slots, is_result, write_compared, write_names

COMPARISONS = ("comparison", "gene_comparison")
_FIT_TOGETHER = (
    "Separate fits number their domains and modules each in its own way, so they cannot be pooled. "
    "Fit the joined sections together: `fsplbm.tl.coclust(adata, library_key=...)`."
)


def _plain(value: Any) -> Any:
    """Scalars come back from h5ad and zarr as NumPy ones, and from a lazy read as Dask arrays."""
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if not hasattr(value, "ndim") or isinstance(value, pd.DataFrame):
        return value
    return np.asarray(value).item() if value.ndim == 0 else np.asarray(value)


class Stored:
    """A result as it lies in an AnnData, for the spots and genes that are there now."""

    def __init__(self, adata: AnnData, key: str, argument: str = "adata") -> None:
        self.adata, self.slots = adata, Slots(key)
        if not is_result(adata.uns.get(key)):
            others = [name for name, value in adata.uns.items() if is_result(value)]
            remedy = f"Pass one of these as `key`: {examples(others)}." if others else ""
            if not others and self.slots.domain in adata.obs.columns:
                remedy = f"Concatenating drops it. {_FIT_TOGETHER}"
            raise ValueError(
                f"There is no result in `{argument}.uns[{key!r}]`. "
                f"{remedy or 'Run `fsplbm.tl.coclust` first.'}"
            )
        self.record = _plain(adata.uns[key])
        if self.record["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"The result has format version {self.record['format_version']}, and this fsplbm "
                f"reads up to {FORMAT_VERSION}. Upgrade fsplbm."
            )
        if self._holds_several_fits():
            raise ValueError(f"`{argument}` was concatenated from several fits. {_FIT_TOGETHER}")
        self.params = self.record["params"]
        self.markers: Markers | None = None  # kept by `markers_of`, which reads all the values

    def _holds_several_fits(self) -> bool:
        """`uns_merge` drops what the fits disagree on, or keeps one fit's record for all spots."""
        record, obsm = self.record, self.adata.obsm
        needed = {"params", "n_spots", "n_genes", "n_domains", "n_modules"}
        if not record.keys() >= needed | ({"block_means"} if "predicted" in record else set()):
            return True
        # Predicted spots have no path, and do share their reference's labels.
        if record.get("predicted") or self.slots.domain_path not in obsm:
            return False
        if self.slots.stamp in obsm:
            stamps = np.asarray(obsm[self.slots.stamp])
            if (stamps[np.isfinite(stamps)] != record.get("stamp")).any():
                return True
        if self.adata.n_obs <= record["n_spots"]:
            return False
        # Earlier results have no stamp, but one fit cannot have more distinct spots than it had.
        fitted = np.isfinite(np.asarray(obsm[self.slots.domain_path])[:, 0])
        patterns = self._optional("obsm", self.slots.patterns)
        own = np.nan_to_num(self.scores if patterns is None else patterns)
        rows = np.hstack([self.posterior, own])[fitted]
        return pd.util.hash_pandas_object(pd.DataFrame(rows), False).nunique() > record["n_spots"]

    def _slot(self, where: str, name: str) -> Any:
        if name not in getattr(self.adata, where):
            raise ValueError(
                f"`adata.{where}[{name!r}]` is missing from the result. Concatenating or deleting "
                "drops slots: run `fsplbm.tl.coclust` again."
            )
        return getattr(self.adata, where)[name]

    @cached_property
    def posterior(self) -> Array:
        return np.asarray(self._slot("obsm", self.slots.posterior))

    @cached_property
    def domains(self) -> Array:
        """Each spot's domain, or −1 if it was left out of the fit."""
        domains = best_columns(self.posterior)
        domains[np.take_along_axis(self.posterior, domains[:, None], axis=1)[:, 0] == 0] = -1
        return domains

    @cached_property
    def spots(self) -> Array | None:
        """The mask of the spots that were fitted, or None for all."""
        return None if self.domains.min(initial=0) >= 0 else self.domains >= 0

    def _optional(self, where: str, name: str) -> Array | None:
        table = getattr(self.adata, where)
        return np.asarray(table[name]) if name in table else None

    @cached_property
    def scores(self) -> Array:
        return np.asarray(self._slot("obsm", self.slots.scores))

    @cached_property
    def genes(self) -> Genes:
        modules, *others = np.asarray(self._slot("varm", self.slots.genes)).T
        genes = replace(
            Genes(modules.astype(np.intp), *others),
            rates=self._optional("var", self.slots.rate),
            profiles=self._optional("varm", self.slots.profiles),
            evidence=self._optional("varm", self.slots.evidence),
            measured=self._optional("varm", self.slots.measured),
        )
        return with_evidence(genes, self.record)

    @property
    def blocks(self) -> Blocks:
        return Blocks(*(self.record[f"block_{field.name}"] for field in fields(Blocks)))

    @cached_property
    def _domain_naming(self) -> Naming:
        labels = self._slot("obs", self.slots.domain)
        return Naming.read(labels, self.domains, self.record["n_domains"])

    @cached_property
    def _module_naming(self) -> Naming:
        labels = self._slot("var", self.slots.module)
        return Naming.read(labels, self.genes.modules, self.record["n_modules"])

    @property
    def domain_names(self) -> list[str]:
        """By domain number, following any renaming of the categories."""
        return self._domain_naming.names

    @property
    def module_names(self) -> list[str]:
        return self._module_naming.names

    def module_number(self, module: str | int) -> int:
        return _number_of(module, self.module_names, "module")

    def domain_number(self, domain: str | int) -> int:
        return _number_of(domain, self.domain_names, "domain")

    def members(self, module: int) -> Array:
        """The positions of a module's genes, from the heaviest down."""
        genes = np.flatnonzero(self.genes.modules == module)
        return genes[np.argsort(-self.genes.weights[genes], kind="stable")]

    @cached_property
    def module_notes(self) -> list[str]:
        """For each module, why it is no programme, or an empty string."""
        return doubts(self.genes, self.scores)

    @property
    def measured(self) -> Array | None:
        """Today's sections × genes, or None if every section measured every gene."""
        measured, key = self.genes.measured, self.params.get("library_key")
        if measured is None or key not in self.adata.obs:
            return None
        names = group_names(self.adata, key)
        places = pd.Index(self.record["sections"]).get_indexer(names)
        # Sections that were renamed keep their order.
        return measured.T[places if places.min() >= 0 else slice(len(names))]

    @property
    def corrections(self) -> dict[str, float]:
        """For each batch, the size of its shift against the spread of the components."""
        sizes, names = self.record.get("tissue", {}).get("corrections"), self.record.get("batches")
        if sizes is None or names is None or len(sizes) != len(names):
            return {}
        return dict(zip(names, sizes.tolist(), strict=True))

    @property
    def is_whole(self) -> bool:
        counts = self.adata.n_obs, self.genes.analysed.sum()
        return counts == (self.record["n_spots"], self.record["n_genes"])

    def warn_if_changed(self, what: str) -> None:
        """Say so if the spots, genes or labels are no longer those that `what` describe."""
        if not self.is_whole:
            warn(
                f"The data was subset or concatenated after the fit. {what} still describe the "
                f"{self.record['n_spots']} spots and {self.record['n_genes']} genes of the fit."
            )
        self.warn_if_edited(what)
        for kind, names in (("domains", self.domain_names), ("modules", self.module_names)):
            if len(set(names)) < len(names):
                warn(
                    f"Several {kind} now share a name. {what} keep them apart, as they were "
                    "fitted. To fuse them in the model, use `fsplbm.tl.merge` or `fsplbm.tl.recut`."
                )

    def warn_if_edited(self, what: str) -> None:
        for column, naming in (
            (f"obs[{self.slots.domain!r}]", self._domain_naming),
            (f"var[{self.slots.module!r}]", self._module_naming),
        ):
            if naming.n_edited:
                warn(
                    f"{naming.n_edited} labels in `{column}` were changed one by one. {what} "
                    "follow the fit, not those changes. Keep corrections in a column of your own."
                )

    @property
    def graph(self) -> Any:
        name = self.record.get("graph_key") or self.params.get("connectivity_key")
        return None if name is None else self._slot("obsp", name)

    @property
    def path(self) -> Path:
        if self.record["predicted"]:
            raise ValueError(
                "These labels were predicted, so they have no fusion path. Use the reference, or "
                "run `fsplbm.tl.coclust` on this section."
            )
        stored = self.record["path"]
        return Path(
            Tree(np.asarray(self._slot("obsm", self.slots.domain_path)), stored["domain_merges"]),
            Tree(np.asarray(self._slot("varm", self.slots.module_path)), stored["module_merges"]),
            stored["candidates"],
        )

    def whole_result(self, *, needs_genes: bool = True) -> Result:
        """The result as it was fitted, for work that depends on all its spots, or genes too."""
        same_spots = self.adata.n_obs == self.record["n_spots"]
        if same_spots and needs_genes and not self.is_whole:
            raise ValueError(
                f"The fit had {self.record['n_genes']} genes, but the data was subset to "
                f"{self.genes.analysed.sum()} of them since, and this step needs them all. Take it "
                "before filtering genes, or run `fsplbm.tl.coclust` on the genes that are left."
            )
        if not same_spots:
            raise ValueError(
                f"The fit had {self.record['n_spots']} spots and {self.record['n_genes']} genes, "
                "but the data was subset since. Use the whole object, or fit the subset."
            )
        record, path = self.record, self.path
        rows = slice(None) if self.spots is None else self.spots
        result = Result(
            posterior=self.posterior[rows],
            scores=self.scores[rows],
            genes=self.genes,
            blocks=self.blocks,
            path=replace(path, domains=Tree(path.domains.labels[rows], path.domains.merges)),
            objective=record["convergence"]["objective"],
            converged=record["convergence"]["converged"],
            **{name: record[name] for name in ("beta", "gamma", "spatial", "pooling")},
        )
        if self.params["flavor"] != "tissue":
            return result
        if record["format_version"] == 1:
            return from_format_1(result)
        unshifted = self._optional("obsm", self.slots.unshifted)
        tissue = Tissue(
            np.ascontiguousarray(np.asarray(self._slot("obsm", self.slots.patterns))[rows]),
            **record["tissue"],
            unshifted_scores=None if unshifted is None else unshifted[rows],
            borders=record.get("borders"),
        )
        genes = replace(
            self.genes,
            coefficients=np.asarray(self._slot("varm", self.slots.patterns)),
            profiles=np.asarray(self._slot("varm", self.slots.profiles)),
        )
        return replace(result, genes=genes, tissue=tissue)

    @property
    def unshifted_scores(self) -> Array:
        """The module scores before any batch's shift was removed."""
        slope = self.record.get("tissue", {}).get("slope", 1.0)
        is_old = self.record["format_version"] == 1 or np.isnan(slope)
        unshifted = self._optional("obsm", self.slots.unshifted)
        shifted = self.params["flavor"] == "tissue" and "library_key" in self.params
        if shifted and is_old and unshifted is None:
            raise ValueError(
                "This result was fitted by fsplbm 0.1, which kept only scores with the sections' "
                "differences removed. Run `fsplbm.tl.coclust` again."
            )
        return self.scores if unshifted is None else unshifted

    @property
    def borders(self) -> pd.DataFrame | None:
        """One row for each pair of domains that touch, by their numbers."""
        if "borders" not in self.record:
            return None
        table = pd.DataFrame(
            self.record["borders"], columns=["first", "second", "n_edges", "sharpness"]
        ).astype({"first": int, "second": int, "n_edges": int})
        return table.assign(kind=np.where(table["sharpness"] >= tuning.STEP, "step", "gradient"))

    @property
    def doubted(self) -> Array | None:
        return self._optional("obs", self.slots.doubted)

    @property
    def novel(self) -> Array | None:
        """Which predicted spots are unlike the reference; None if that was not judged."""
        novelty = self._optional("obs", self.slots.novelty)
        if not self.record.get("predicted") or novelty is None or np.isnan(novelty).all():
            return None
        return novelty > NOVEL

    @property
    def steps(self) -> list[str]:
        """How the user steered this result."""
        return [str(step) for step in self.record.get("steps", [])]

    @property
    def warnings(self) -> list[str]:
        """What the fit warned of."""
        return [str(message) for message in self.record.get("warnings", [])]

    def _addition(self, name: str, tool: str) -> Any:
        if name not in self.record:
            what = name.replace("_", " ")
            raise ValueError(f"There is no {what} in this result. Run `fsplbm.tl.{tool}` first.")
        return _in_memory(self.record[name])

    def _add(self, name: str, value: Any) -> None:
        self.adata.uns[self.slots.key] = {**self.adata.uns[self.slots.key], name: value}

    @property
    def enrichment(self) -> pd.DataFrame:
        return self._addition("enrichment", "enrich")

    @property
    def domain_enrichment(self) -> pd.DataFrame:
        return self._addition("domain_enrichment", "enrich(..., of='domains')")

    def write_enrichment(self, table: pd.DataFrame, of: str) -> None:
        self._add("enrichment" if of == "modules" else "domain_enrichment", table)

    @property
    def annotation(self) -> pd.DataFrame:
        return self._addition("annotation", "annotate")

    def write_annotation(self, names: pd.Categorical, evidence: pd.DataFrame) -> None:
        write_names(self.adata, self.slots.key, names)
        self._add("annotation", evidence)

    @property
    def comparison(self) -> dict[str, Any]:
        return self._addition("comparison", "compare")

    def write_comparison(self, comparison: dict[str, Any], domains: Array) -> None:
        self._add_comparison("comparison", comparison, domains)

    @property
    def gene_comparison(self) -> dict[str, Any]:
        return self._addition("gene_comparison", "compare_genes")

    def write_gene_comparison(self, comparison: dict[str, Any], domains: Array) -> None:
        self._add_comparison("gene_comparison", comparison, domains)

    def _add_comparison(self, name: str, comparison: dict[str, Any], domains: Array) -> None:
        """`domains` are those that were compared, and are kept if they are not the fit's."""
        self._add(name, comparison)
        record = self.adata.uns[self.slots.key]
        if comparison["redrawn"]:
            write_compared(self.adata, self.slots.key, domains, self.domain_names)
        elif not any(record.get(other, {}).get("redrawn") for other in COMPARISONS):
            write_compared(self.adata, self.slots.key, None, [])

    def sample_key(self, given: str | None) -> str:
        name = self.params.get("library_key") if given is None else given
        if name is None:
            raise ValueError(
                "The fit had no `library_key`, so the samples are not known. Name the column of "
                "donors or sections in `sample_key`."
            )
        return name


def _number_of(name: str | int, names: list[str], kind: str) -> int:
    if str(name) not in names:
        raise ValueError(f"There is no {kind} {name!r}. Choose from: {examples(names, 30)}.")
    return names.index(str(name))


def _in_memory(value: Any) -> Any:
    """Tables inside `uns` stay on disk after a lazy read."""
    if isinstance(value, Mapping):
        return {name: _in_memory(item) for name, item in value.items()}
    return value.to_memory() if hasattr(value, "to_memory") else value
