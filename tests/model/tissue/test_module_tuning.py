"""Each tuned number of the modules, switched off, spoils something that holds with it."""

import inspect
import re

import numpy as np
import pytest
from support import lattice
from tissues import drawn, quietly

import fsplbm
from fsplbm._genes import programmes
from fsplbm._model.result import Blocks, Genes
from fsplbm._model.settings import Settings
from fsplbm._model.tissue import module_path, tuning
from fsplbm._model.tissue.membership import Membership
from fsplbm._model.tissue.profiles import Profiles

SETTINGS = Settings.checked(fsplbm.FSpLBM().get_params())
CHECKS = []


def needs(**switched_off):
    def register(check):
        CHECKS.extend((name, value, check) for name, value in switched_off.items())
        return check

    return register


def rng():
    return np.random.default_rng(0)


def weak_and_null_genes():
    truth = (lattice(30)[:, 0] < 15).astype(int) * 2 - 1
    slopes = np.r_[np.repeat([0.3, -0.3], 150), np.zeros(300)]
    return quietly(drawn(np.outer(truth, slopes), truth, 3000, 600), 2, 2).var["fsplbm_module"]


@needs(LOCAL_RATE=1.0)
def sure_genes_do_not_carry_null_genes_in():
    return weak_and_null_genes()[300:].notna().mean() < 0.03


@needs(FALSE_DISCOVERY_RATE=1.0)
def the_stated_rate_bounds_the_list():
    return (Membership.of(np.ones((9, 2)), np.full((9, 1), 0.9)).chosen() < 0).all()


def n_modules(profiles):
    z = profiles + rng().normal(size=profiles.shape)
    ones = np.ones(len(z))
    return module_path.find_modules(Profiles(z / 100, z, z, ones, ones), SETTINGS).modules.count


@needs(PREDICTION_SLACK=0.0)
def a_continuum_of_genes_is_not_cut_into_ever_finer_modules():
    return n_modules(rng().normal(size=(1000, 12)) * 20) < 36


@needs(FEWEST_GENES=1)
def one_marker_is_no_module():
    return n_modules(40 * np.eye(4)[[0] * 4 + [1] * 4 + [2]]) == 2


def notes(weights, scores):
    genes = Genes(np.arange(2), np.array(weights), *np.ones((3, 2)))
    return programmes.doubts(genes, scores)


@needs(WEAK_WEIGHT=0.0)
def leftovers_beside_a_strong_module_are_weak():
    scores = rng().normal(size=(1000, 2))
    return notes([0.6, 0.07], scores) == ["", "weak"] and notes([0.09, 0.07], scores) == ["", ""]


@needs(FEWEST_MODULE_SPOTS=0)
def five_spots_are_no_programme_and_thirty_are():
    scores = rng().normal(size=(1000, 2)) + 40 * (np.arange(1000)[:, None] < [5, 30])
    return notes([0.5, 0.5], scores) == ["few spots", ""]


@needs(LEAST_SEPARATION=0.0)
def domains_with_one_row_of_means_are_named():
    means = np.array([[0, 1], [1, 0], [1.2, 0.1]])
    return programmes.alike_domains(Blocks(means, 0 * means, 1 + 0 * means)) == [(1, 2)]


@pytest.mark.parametrize(("name", "off", "check"), CHECKS, ids=[check[0] for check in CHECKS])
def test_each_number_is_needed(monkeypatch, name, off, check):
    assert check()
    monkeypatch.setattr(tuning, name, off)
    assert not check()


def test_no_number_lacks_a_check():
    numbers = inspect.getsource(tuning).partition("\n# Modules\n")[2]
    assert set(re.findall(r"^([A-Z_]+) =", numbers, re.M)) == {name for name, *_ in CHECKS}


@pytest.mark.parametrize("seed", range(3))
def test_large_faint_modules_beside_a_strong_one_are_kept_whole(seed):
    angles = np.repeat([0, 3.5, 2.3], [200, 200, 6])
    amplitudes = np.repeat([4, 4, 24], [200, 200, 6])
    z = amplitudes[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    z += np.random.default_rng(seed).normal(size=z.shape)
    ones = np.ones(len(z))
    found = module_path.find_modules(Profiles(z / 100, z, z, ones, ones), SETTINGS).modules
    assert fsplbm.metrics.ari(angles.astype(str), found.labels) > 0.9


def test_the_default_bound_leaves_room_for_an_organs_programmes():
    """The kidney has about thirty."""
    axes = np.r_[np.eye(16), -np.eye(16)]
    assert n_modules(10 * np.repeat(axes, 20, axis=0)) == 32
