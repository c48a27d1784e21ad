"""Other designs of the tissue flavor, and the accuracy when a study has no say in the choice."""

from contextlib import ExitStack
from itertools import islice
from unittest import mock

import numpy as np
import pandas as pd

import fsplbm
from fsplbm._model.tissue import tuning

from .common import SECTIONS, by_group, draws, fit, for_sections, n_annotated, publish, score

# Arguments of the call, and in capitals the tuned numbers to replace.
DESIGNS = {
    "the default": {},
    "a steep logarithm for all data": {"SLOPE_PER_OVERDISPERSION": np.inf},
    "components need z = 3": {"LEAST_Z": 3.0},
    "more uneven gene weights": {"HALF_WEIGHT_SIGNAL": 1000.0},
    "a fixed pooling depth of 2": {"pooling": 2},
    "no covariance prior": {"PRIOR_SPOTS": 0},
    "fusion costs under the shared covariance": {"OWN_COVARIANCE": 0.0},
    "a higher price for trends": {"TREND_GAIN": 0.55},
    "the pooling depth of least error": {"POOLING_SLACK": 0.0},
    "no memory of where fusion put a domain": {"FAR_DOMAIN": 1e6},
    "thin strips count in full": {"THIN": np.inf},
    "no averaging over near ties": {"NEAR_TIE": 0.0},
    "surplus domains go to large clusters": {"SURPLUS_SIZE": 1.5},
    "one start": {"n_init": 1},
}
STUDIES = {"starmap_visual_cortex": "STARmap V1", "starmap_mpfc_BZ5": "STARmap mPFC"}


def scores(name, design):
    """The mean ARI with the number given, by a recut, and with nothing given."""
    options = {key: value for key, value in design.items() if key.islower()}
    results = []
    with ExitStack() as stack:
        for key in design.keys() - options.keys():
            stack.enter_context(mock.patch.object(tuning, key, design[key]))
        for adata in islice(draws(name), 3):
            fit(adata, n_modules=1, n_jobs=1, **options)
            fsplbm.tl.recut(adata, n_domains=n_annotated(adata), key_added="given", n_jobs=1)
            results.append((score(adata, key="given"), score(adata)))
    return np.mean(results, axis=0)


def left_out(given, free):
    """Each study's scores under the design that does best on the other studies."""
    studies = pd.Series({name: STUDIES.get(name, name.split("_")[0]) for name in SECTIONS})
    by_study = (given + free).groupby(studies).mean()
    chosen = studies.map(lambda study: by_study.drop(study).mean().idxmax())
    print(chosen.groupby(studies).first())
    return [{name: table.at[name, chosen[name]] for name in SECTIONS} for table in (given, free)]


def _row(name, given, free):
    given, free = by_group(given), by_group(free)
    return {"Design": name} | {group: f"{given[group]:.3f} / {free[group]:.3f}" for group in given}


def main():
    results = {name: for_sections(scores, design) for name, design in DESIGNS.items()}
    given, free = (pd.DataFrame(results).map(lambda pair, i=i: pair[i]) for i in (0, 1))
    rows = [_row(name, given[name], free[name]) for name in DESIGNS]
    publish("designs", [*rows, _row("**chosen without the study**", *left_out(given, free))])
