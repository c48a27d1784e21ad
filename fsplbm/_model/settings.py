"""What a fit was asked to do, checked once."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._graph import KINDS

# Largest numbers of domains or modules, and the default upper bounds.
LIMITS = {"tissue": 120, "paper": 50}
DEFAULT_BOUNDS = {"tissue": 24, "paper": 10}
_TISSUE_MODULE_BOUND = 40  # an organ has more programmes than regions
_STARTS = {"tissue": 4, "paper": 3}
_MOST_POOLING = 100
VALUES = ("auto", "counts", "normalised", "log-normalised", "scaled")


@dataclass(frozen=True)
class Settings:
    """The arguments of `tl.coclust` that concern the model, as plain Python values."""

    n_domains: int | None
    n_modules: int | None
    flavor: str
    selection: str
    max_domains: int
    max_modules: int
    gamma: float | None
    beta: float | None
    pooling: int | None
    spatial_update: str
    graph: str
    n_neighbors: int
    n_init: int
    max_iter: int
    tol: float
    random_state: int
    values: str = "auto"

    @classmethod
    def checked(cls, given: dict[str, Any]) -> "Settings":
        flavor = _choice(given, "flavor", tuple(LIMITS))
        n_domains, max_domains = _count_and_bound(given, "domains", flavor)
        n_modules, max_modules = _count_and_bound(given, "modules", flavor)
        settings = cls(
            n_domains=n_domains,
            n_modules=n_modules,
            flavor=flavor,
            selection=_choice(given, "selection", ("fusion", "icl")),
            max_domains=max_domains,
            max_modules=max_modules,
            gamma=_optional_real(given, "gamma"),
            beta=_optional_real(given, "beta"),
            pooling=optional_integer(given["pooling"], "pooling", 0, _MOST_POOLING),
            spatial_update=_choice(given, "spatial_update", ("iterate", "once")),
            graph=_choice(given, "graph", KINDS),
            n_neighbors=integer(given["n_neighbors"], "n_neighbors", 1, 100),
            n_init=optional_integer(given["n_init"], "n_init", 1) or _STARTS[flavor],
            max_iter=integer(given["max_iter"], "max_iter", 1),
            tol=_real(given["tol"], "tol"),
            random_state=as_seed(given["random_state"]),
            values=_choice({"values": _spelt(given.get("values", "auto"))}, "values", VALUES),
        )
        settings._check_combination()
        return settings

    def _check_combination(self) -> None:
        if self.gamma is not None and self.selection == "icl":
            raise ValueError("`gamma` sets the strength of fusion: drop it or `selection='icl'`.")
        if self.pooling and (self.flavor == "paper" or self.beta == 0):
            raise ValueError("`pooling` needs `flavor='tissue'` and a `beta` other than 0.")
        if self.spatial_update == "once" and self.flavor == "tissue":
            raise ValueError("`spatial_update='once'` is the paper's rule: add `flavor='paper'`.")

    def check_room(self, n_spots: int, n_genes: int) -> None:
        for name, wanted, room, unit in (
            ("n_domains", self.n_domains, n_spots, "spots"),
            ("n_modules", self.n_modules, n_genes, "usable genes"),
        ):
            if wanted is not None and wanted > room:
                raise ValueError(
                    f"`{name}={wanted}` is more than the {room} {unit}. Ask for fewer."
                )


def integer(value: Any, name: str, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, not {value}.")
    if int(value) > most:
        raise ValueError(f"`{name}={value}` is above the limit of {most}. Ask for at most that.")
    return int(value)


def optional_integer(value: Any, name: str, least: int, most: float = math.inf) -> int | None:
    return None if value is None else integer(value, name, least, most)


def check_n_jobs(n_jobs: Any) -> None:
    if optional_integer(n_jobs, "n_jobs", -(2**16)) == 0:
        raise ValueError("`n_jobs` must not be 0. Give a number of threads, or None for all cores.")


def as_seed(random_state: Any) -> int:
    """An integer that reproduces the fit and can be saved. NumPy's global state is not used."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31 - 1))
    return integer(random_state, "random_state", 0, 2**63 - 1)


def _spelt(values: Any) -> Any:
    return values.replace("normalized", "normalised") if isinstance(values, str) else values


def _real(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"`{name}` must be a number, not {value!r}.")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"`{name}` must be finite and at least 0, not {value}.")
    return float(value)


def _optional_real(given: dict[str, Any], name: str) -> float | None:
    return None if given[name] is None else _real(given[name], name)


def _choice(given: dict[str, Any], name: str, options: tuple[str, ...]) -> str:
    if not isinstance(given[name], str) or given[name] not in options:
        raise ValueError(f"`{name}` must be one of {options}, not {given[name]!r}.")
    return str(given[name])


def _count_and_bound(given: dict[str, Any], what: str, flavor: str) -> tuple[int | None, int]:
    limit = LIMITS[flavor]
    count = optional_integer(given[f"n_{what}"], f"n_{what}", 1, limit)
    bound = optional_integer(given[f"max_{what}"], f"max_{what}", 1, limit)
    if bound is None:
        is_larger = (flavor, what) == ("tissue", "modules")
        usual = _TISSUE_MODULE_BOUND if is_larger else DEFAULT_BOUNDS[flavor]
        return count, min(limit, max(usual, math.ceil(1.5 * (count or 0))))
    if count is not None and count > bound:
        raise ValueError(
            f"`n_{what}={count}` is above `max_{what}={bound}`. Raise the bound or leave it out."
        )
    return count, bound
