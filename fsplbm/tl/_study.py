"""What the comparisons of modules and of genes share: samples, design, counts and borders."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._adata import counts, features, gather
from .._adata.stored import Stored
from .._cohort import borders
from .._cohort.bulk import Bulk
from .._cohort.design import Design, design_of, with_batch
from .._cohort.oversights import named_first, warn_of_oversights
from .._cohort.patches import Patches, patch_numbers
from .._cohort.samples import Samples
from .._graph import Graph, clean_adjacency
from .._messages import examples, muted, warn
from .._types import Array
from .._workers import start_workers


@dataclass(frozen=True)
class Measured:
    """The counts in the domains that are compared."""

    bulk: Bulk
    genes: Array  # the mask of its columns among all features
    domains: Array  # of each spot
    bent: Array | None = None  # contrasts × domains; None if the borders are the fit's
    # Where the conditions differ in depth: the same, within borders drawn at one depth.
    evened: "Measured | None" = None


@dataclass(frozen=True)
class Study:
    stored: Stored
    condition_key: str
    sample_key: str
    samples: Samples
    design: Design
    plain: Design  # without the batch

    @classmethod
    def of(
        cls,
        stored: Stored,
        condition_key: str,
        sample_key: str | None,
        reference: Any,
        covariates: str | Sequence[str],
    ) -> "Study":
        stored.warn_if_edited("The tests")
        sample_key = stored.sample_key(sample_key)

        def column(name: str, argument: str) -> pd.Series:
            return gather.column(stored.adata, "obs", name, argument).rename(name)

        names = [covariates] if isinstance(covariates, str) else covariates
        adjusters = [column(name, "covariates") for name in ([] if names is None else names)]
        batch_key = stored.params.get("batch_key")
        batches = [] if batch_key is None else [column(batch_key, "batch_key")]
        samples = Samples.of(
            column(sample_key, "sample_key"),
            column(condition_key, "condition_key"),
            [*adjusters, *batches],
            stored.domains >= 0,
        )
        plain = design_of(samples, _reference_number(samples, reference), sample_key, adjusters)
        design = with_batch(plain, samples, batches[0]) if batches else plain
        study = cls(stored, str(condition_key), str(sample_key), samples, design, plain)
        study._warn_of_limits(batch_key)
        warn_of_oversights(samples, study._other_columns(), design.matrix)
        return study

    def _other_columns(self) -> Iterator[pd.Series]:
        adata = self.stored.adata
        passed = {self.condition_key, self.sample_key, *self.design.terms}
        for name in named_first(name for name in adata.obs.columns if isinstance(name, str)):
            if name not in passed and not name.startswith(f"{self.stored.slots.key}_"):
                yield gather.column(adata, "obs", name, "sample_key").rename(name)

    def _warn_of_limits(self, batch_key: str | None) -> None:
        names, sizes = self.samples.condition_names, np.bincount(self.samples.conditions)
        if confounded := self.design.confounded():
            warn(
                f"The condition is confounded with the batch: `obs[{batch_key!r}]` alone could "
                f"explain how {examples(names[number] for number in confounded)} differs from the "
                "reference. Those effects include the batch's, and have no p-values. If each "
                f"condition has several batches, `sample_key={batch_key!r}` tests between them."
            )
        if single := [name for name, size in zip(names, sizes, strict=True) if size == 1]:
            warn(
                f"There is only one sample in {examples(single)}, so a difference between "
                "conditions cannot be told from one between samples. Those effects have no "
                "intervals or p-values, which need two samples or more on each side."
            )
        elif not confounded and self.design.is_saturated:
            warn(
                f"The design has as many terms as there are samples ({len(self.samples)}), so the "
                "effects have no intervals or p-values. Use fewer covariates, or add samples."
            )

    @property
    def workable(self) -> Design:
        """The fullest design that can tell every contrast."""
        return self.plain if self.design.confounded() else self.design

    def tally(self, domains: Array) -> Array:
        return self.samples.tally(domains, self.stored.record["n_domains"])

    def measure(self, *, redraw: bool, raw: bool, layer: str | None = None) -> Measured | None:
        """In one pass over the matrix. None if it gives no counts, unless `raw` ones are needed."""
        stored, samples, design = self.stored, self.samples, self.workable
        fitted, n_domains = self.tally(stored.domains), stored.record["n_domains"]
        with start_workers(None) as workers:
            graph = Graph(self._adjacency(), workers) if redraw else None
            numbers = patch_numbers(samples, stored.domains, graph, stored.adata.n_vars)
            sums = (
                counts.raw_sums(stored, numbers, workers, layer)
                if raw
                else counts.recovered_sums(stored, numbers, workers)
            )
            if sums is None:
                return None
            with muted():
                genes = features.choose(stored.adata, stored.genes.analysed, explicit=True)[0]
            patches = Patches.of(sums, numbers, samples, stored.domains).select(genes)

            def within(labels: Array) -> Measured:
                bulk = patches.bulk(labels, n_domains, samples.conditions)
                return Measured(bulk, genes, np.where(numbers >= 0, labels[numbers], -1))

            doubted = borders.may_be_bent(design, fitted)
            uneven = borders.differ_in_depth(patches, samples.conditions)
            if graph is None or not (doubted or uneven):
                return within(patches.domains)
            pooling = stored.record.get("pooling", 0)
            other = within(
                borders.redrawn(design, patches, graph, n_domains, pooling, self._known())
            )
        if doubted and (bent := borders.bent(design, fitted, self.tally(other.domains))).any():
            self._warn_of_bent_borders(bent, other.domains)
            return replace(other, bent=bent)
        return replace(within(patches.domains), evened=other if uneven else None)

    def _adjacency(self) -> sparse.csr_matrix:
        stored, n_spots = self.stored, self.stored.adata.n_obs
        name = stored.record.get("graph_key") or stored.params.get("connectivity_key")
        if name not in stored.adata.obsp:
            return sparse.csr_matrix((n_spots, n_spots), dtype=np.float32)
        return clean_adjacency(stored.graph, self.samples.of_spot + 1)

    def _known(self) -> Array:
        """The mask of the spots whose domain the user gave."""
        adata, name = self.stored.adata, self.stored.params.get("known_key")
        if name not in adata.obs.columns:
            return np.zeros(adata.n_obs, bool)
        return gather.known_labels(adata, name, None)[0] >= 0

    def _warn_of_bent_borders(self, bent: Array, redrawn: Array) -> None:
        labels, fitted, kept = self.stored.domain_names, self.stored.domains, redrawn >= 0
        names = [labels[number] for number in np.flatnonzero(bent.any(axis=0))]
        gone = "".join(
            f"There {labels[number]!r} is gone, most of it into "
            f"{labels[np.bincount(redrawn[kept & (fitted == number)]).argmax()]!r}. "
            for number in np.setdiff1d(fitted[kept], redrawn)
        )
        warn(
            f"The fitted domains {examples(names)} differ in size between the conditions, but much "
            "less when their borders are drawn at one depth and without the genes that change. So "
            "the fit may have followed expression, and the tests use the redrawn borders in "
            f"`obs[{self.stored.slots.compared!r}]`. {gone}If you know the anatomy to differ, "
            "pass `redraw=False`."
        )

    def description(self, measured: Measured | None, notices: list[str]) -> dict[str, Any]:
        """What every stored comparison says of itself."""
        return {
            "condition_key": self.condition_key,
            "sample_key": self.sample_key,
            "adjusted_for": np.array(self.design.terms, object),
            "conditions": np.array(self.samples.condition_names, object),
            "reference": self.design.reference,
            "n_spots": self.stored.adata.n_obs,
            "sample_names": self.samples.names,
            "sample_conditions": self.samples.conditions,
            "redrawn": measured is not None and measured.bent is not None,
            "evened": measured is not None and measured.evened is not None,
            "warnings": np.array(notices, object),
        }


def _reference_number(samples: Samples, reference: Any) -> int:
    if reference is None:
        return 0
    if str(reference) not in samples.condition_names:
        raise ValueError(
            f"`reference={reference!r}` is not a condition. Choose from: "
            f"{examples(samples.condition_names, 30)}."
        )
    return samples.condition_names.index(str(reference))
