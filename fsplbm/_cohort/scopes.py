"""Whether a gene's change is special to a domain, or is found everywhere."""

from typing import Any

import numpy as np

from .._types import Array
from . import models
from .bulk import Bulk, Region
from .design import Design
from .genes import Tests, region_tests, stacked

SCOPES = ("", "specific", "shared", "abundance", "unclear")
_SPECIFIC, _SHARED, _ABUNDANCE, _UNCLEAR = range(1, 5)
LEVEL = 0.05
_GENES_FOR_THE_PRIOR = 500


def scopes(design: Design, bulk: Bulk, tests: Tests) -> Tests:
    """For each discovery its `scope`, and in a domain the change `elsewhere` and `p_specific`."""
    found = tests["p_adjusted"] <= LEVEL
    out = {name: np.full(found.shape, np.nan) for name in ("elsewhere", "p_specific")}
    out["scope"] = np.zeros(found.shape, np.int8)
    wanted: Any = found.any(axis=(0, 1))
    if not wanted.any():
        return out
    tested = np.flatnonzero(np.isfinite(tests["p_value"][:, -1]).any(axis=0))
    wanted[tested[:: len(tested) // _GENES_FOR_THE_PRIOR + 1]] = True
    against, beside, mixed = _by_the_other_domains(design, bulk, np.flatnonzero(wanted))
    effects, found = tests["effect"][..., wanted], found[..., wanted]
    own, overall, local = effects[:, :-1], effects[:, -1], found[:, :-1]

    further = against["effect"] * own > 0
    special = further & (models.adjusted(np.where(local, against["p_value"], np.nan)) <= LEVEL)
    moves = beside["p_value"] <= LEVEL
    alike = moves & (beside["effect"] * own > 0)
    # Of the whole tissue's change, what is left when each sample's mix of domains is allowed for.
    left = mixed["effect"] * overall > overall**2 / 2
    # A change is everywhere if it outlasts leaving out any one domain.
    outlasts = moves & (beside["effect"] * overall[:, None] > 0)
    everywhere = (outlasts | np.isnan(beside["p_value"])).all(axis=1) & outlasts.any(axis=1)
    scope = [
        np.select([special, alike], [_SPECIFIC, _SHARED], _UNCLEAR),
        np.select(
            [special.any(axis=1), ~left, everywhere], [_SPECIFIC, _ABUNDANCE, _SHARED], _UNCLEAR
        )[:, None],
    ]
    out["scope"][..., wanted] = np.concatenate(scope, axis=1) * found
    for name, values in (("elsewhere", beside["effect"]), ("p_specific", against["p_value"])):
        out[name][:, :-1, wanted] = np.where(local, values, np.nan)
    return out


def _by_the_other_domains(design: Design, bulk: Bulk, genes: Array) -> tuple[Tests, Tests, Tests]:
    """The tests of each domain against the rest, of that rest, and of the tissue at one mix.

    In the first, whatever scales a gene in the whole sample cancels.
    """
    seen, due = np.zeros((2, len(bulk.domains), len(bulk.conditions), len(genes)))
    for number, region in enumerate(bulk.domains):
        seen[number, region.present] = region.counts[:, genes]
        due[number, region.present] = np.outer(region.sizes, region.means[genes]) + 1e-6

    def test(counts: Array, sizes: Array, like: Region = bulk.tissue) -> Tests:
        everyone = Region(np.ones(len(counts), bool), counts, like.bursts[genes], bulk.conditions)
        return region_tests(design, everyone, np.where(sizes > 1e-7, sizes, np.nan))

    against, beside, all_seen, all_due = [], [], seen.sum(axis=0), due.sum(axis=0)
    for region, own, own_due in zip(bulk.domains, seen, due, strict=True):
        rest, rest_due = all_seen - own, all_due - own_due
        level = (rest + 0.5) / (rest_due + 0.5) * (rest_due > 1e-7)
        against.append(test(own, own_due * level, region))
        beside.append(test(rest, rest_due))
    return stacked(against), stacked(beside), test(all_seen, all_due)
