"""Each tuned number of the modules, switched off, spoils something that holds with it."""

import inspect
import re

import numpy as np
import pytest
from support import lattice
from tissues import drawn, quietly

import fsplbm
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
    return (Membership(np.zeros(9, int), np.full(9, 0.1)).chosen() < 0).all()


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


@pytest.mark.parametrize(("name", "off", "check"), CHECKS, ids=[check[0] for check in CHECKS])
def test_each_number_is_needed(monkeypatch, name, off, check):
    assert check()
    monkeypatch.setattr(tuning, name, off)
    assert not check()


def test_no_number_lacks_a_check():
    numbers = inspect.getsource(tuning).partition("\n# Modules\n")[2]
    assert set(re.findall(r"^([A-Z_]+) =", numbers, re.M)) == {name for name, *_ in CHECKS}
