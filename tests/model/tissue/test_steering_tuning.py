"""Each tuned number of steering and prediction, switched off, spoils something."""

import inspect
import re

import numpy as np
import pytest
from support import accuracy, domains, lattice
from tissues import bands, drawn, quietly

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


@needs(GUIDE_NATS=0.01)
def labels_hold_a_border_where_the_mixture_would_move_it():
    truth = lattice(40)[:, 0] < 10
    return ari(domains(quietly(labelled(gradient(), truth), known_key="known")), truth) > 0.77


@needs(LABEL_NOISE=1e-6, KNOWN_LABEL=1000.0)
def wrong_labels_do_little_harm():
    adata = bands(gap=0.4)
    labels = adata.obs["true_domain"].to_numpy().copy()
    labels[::115] = np.roll(labels, 20)[::115]
    quietly(labelled(adata, labels), known_key="known")
    return accuracy(adata) > 0.9 and adata.obs["fsplbm_doubted"].sum() >= 12


@pytest.mark.parametrize(("name", "off", "check"), CHECKS, ids=[check[0] for check in CHECKS])
def test_each_number_is_needed(monkeypatch, name, off, check):
    assert check()
    monkeypatch.setattr(tuning, name, off)
    assert not check()


def test_no_number_lacks_a_check():
    numbers = re.search(r"\n# Steering\n.*?\n# \w+\n\n", inspect.getsource(tuning), re.S)[0]
    assert set(re.findall(r"^([A-Z_]+) =", numbers, re.M)) == {name for name, *_ in CHECKS}
