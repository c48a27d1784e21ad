"""Each tuned number of steering and prediction, switched off, spoils something."""

import inspect
import re
import warnings
from functools import cache

import numpy as np
import pytest
from support import accuracy, domains, lattice
from tissues import bands, counts, drawn, n_domains, quietly, rescaled

import fsplbm
from benchmarks import forms
from fsplbm._model.tissue import tuning
from fsplbm.metrics import ari

CHECKS = []


def needs(**switched_off):
    def register(check):
        CHECKS.extend((name, value, check) for name, value in switched_off.items())
        return check

    return register


def gradient():
    x, y = lattice(40).T / 40
    return drawn(np.column_stack([x, y, 0 * x, 0 * x]))


def labelled(adata, labels, every=23):
    adata.obs["known"] = np.where(np.arange(adata.n_obs) % every == 0, labels.astype(str), None)
    return adata


@needs(GUIDE_NATS=0.01, FEW_PATCHES=np.inf)
def labels_hold_a_border_where_the_mixture_would_move_it():
    truth = lattice(40)[:, 0] < 10
    return ari(domains(quietly(labelled(gradient(), truth), known_key="known")), truth) > 0.8


@needs(LABEL_NOISE=1e-6, KNOWN_LABEL=1000.0)
def wrong_labels_do_little_harm():
    adata = bands(gap=0.4)
    labels = adata.obs["true_domain"].to_numpy().copy()
    labels[::115] = np.roll(labels, 20)[::115]
    quietly(labelled(adata, labels), known_key="known")
    return accuracy(adata) > 0.9 and adata.obs["fsplbm_doubted"].sum() >= 12


def stroked(adata, *strokes):
    """Each stroke is a name and the ranges of x and y that it covers."""
    (x, y), adata.obs["known"] = adata.obsm["spatial"].T, None
    for name, across, down in strokes:
        adata.obs.loc[np.isin(x, across) & np.isin(y, down), "known"] = name
    return adata


@needs(STRAY_LABELS=1e-9)
def a_stroke_that_slips_over_a_border_claims_no_second_domain():
    adata = stroked(bands(), ("first", range(11), range(2)))
    return n_domains(quietly(adata, known_key="known", find_others=True)) == 4


@needs(PATH_NATS=0.0, STROKE_ISOTROPY=1.0)
def a_stroke_stands_for_its_band_along_a_trend():
    x, y = lattice(40).T.astype(int)
    adata = drawn(np.column_stack([0.35 * np.eye(4)[x // 10], y / 40, 0 * y]), x // 10)
    strokes = [
        (str(k), range(10 * k + 3, 10 * k + 7), range(35 * (k % 2), 35 * (k % 2) + 5))
        for k in range(4)
    ]
    return accuracy(quietly(stroked(adata, *strokes), known_key="known")) > 0.9


@needs(STROKE_SHIFT=1e-3)
def a_stroke_through_two_sublayers_keeps_both_from_a_like_neighbour():
    x = lattice(40)[:, 0]
    levels = np.select([x < 15, x < 30], [0, 0.5], 0.65)
    adata = drawn(np.column_stack([levels, 0 * x, 0 * x]), (x >= 30).astype(int))
    stroked(adata, ("wide", range(13, 23), range(2)), ("thin", range(33, 37), range(5)))
    return accuracy(quietly(adata, known_key="known")) > 0.8


def is_split(adata, domain):
    with warnings.catch_warnings(action="ignore"):
        return n_domains(fsplbm.tl.split(adata, domain, copy=True)) > n_domains(adata)


def with_field(field, depth=300):
    """Three bands, and a further module that follows `field`."""
    band = lattice(42)[:, 0].astype(int) // 14
    adata = drawn(np.column_stack([np.eye(3)[band], field(band), 0 * band]), band, depth)
    return quietly(adata, known_key="true_domain")


@needs(PART_GAP=0.0)
def patches_that_all_domains_have_are_no_parts():
    return not is_split(with_field(lambda _: 0.8 * (lattice(42)[:, 1] // 7 % 2)), "1")


@needs(PART_STEP=0.0)
def a_slope_that_only_one_domain_has_is_not_cut():
    return not is_split(with_field(lambda band: (band == 1) * (lattice(42)[:, 1] / 21 - 1)), "1")


@needs(RECURRING=-1.0)
def parts_that_half_of_the_molecules_cannot_show_are_not_confirmed():
    adata = quietly(drawn(np.zeros((900, 1))), 1, beta=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fsplbm.tl.split(adata, "0", 2)
    return any("may be noise" in str(own.message) for own in caught)


@cache
def reference(lacking=None):
    adata = counts()
    return quietly(adata[adata.obs["true_domain"] != lacking].copy())


def flagged(query, lacking=None):
    with warnings.catch_warnings(action="ignore"):
        return fsplbm.tl.predict(query, reference(lacking), copy=True).obs["fsplbm_novel"]


def other_donor(adata, spread):
    adata.obs["donor"] = "another"
    return rescaled(adata, "donor", spread)


@needs(FAMILIAR=1.0)
def new_tissue_is_not_taken_for_a_shift_of_the_section():
    query = counts(sample=1)
    return flagged(query, "0")[query.obs["true_domain"] == "0"].mean() > 0.95


@needs(CHANCE_EXCESS=0.0)
def the_noise_of_a_shallow_section_is_not_novel():
    return flagged(counts(sample=1, depth=50)).mean() < 0.1


@needs(LEAST_MISFIT=0.0)
def a_slight_change_in_one_domain_is_not_novel():
    query = counts(sample=1, depth=10_000)
    return flagged(rescaled(query, "true_domain", 0.01)).mean() < 0.05


@needs(MISFIT_PER_SHIFT=0.0)
def a_donor_who_differs_as_a_whole_may_differ_in_a_domain():
    query = other_donor(counts(sample=1, depth=2000), 0.3)
    return flagged(rescaled(query, "true_domain", 0.1, seed=1)).mean() < 0.1


@needs(LARGEST_SHIFT=1e6)
def one_uniform_region_of_another_organ_is_novel():
    query = counts(seed=5)
    return flagged(query[query.obs["true_domain"] == "0"]).mean() > 0.9


@needs(FOREIGN_SHARE=1e-6)
def the_same_tissue_on_another_platform_is_familiar():
    return flagged(other_donor(counts(sample=1, depth=2000), 0.9)).mean() < 0.1


@needs(USUAL_SHIFT=0.0)
def scaled_values_are_familiar():
    query = counts(sample=1, depth=2000)
    query = rescaled(query, "true_domain", 0.1)
    return flagged(forms.scaled(query, np.random.default_rng(0))[0]).mean() < 0.1


@pytest.mark.parametrize(("name", "off", "check"), CHECKS, ids=[check[0] for check in CHECKS])
def test_each_number_is_needed(monkeypatch, name, off, check):
    assert check()
    monkeypatch.setattr(tuning, name, off)
    assert not check()


def test_no_number_lacks_a_check():
    numbers = re.search(r"\n# Steering\n.*?\n# \w+\n\n", inspect.getsource(tuning), re.S)[0]
    assert set(re.findall(r"^([A-Z_]+) =", numbers, re.M)) == {name for name, *_ in CHECKS}
