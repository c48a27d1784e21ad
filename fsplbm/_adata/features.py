"""Telling genes from the control probes, blanks and antibodies that vendors list beside them."""

import re

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import examples, warn
from .._types import Array

# As Xenium, CosMx, MERSCOPE, GeoMx and Space Ranger name them.
_CONTROL_NAME = re.compile(
    r"neg(ative)?[ _.-]?(control|ctrl|probe|prb)|negative[ _.-]?\d|system[ _.-]?control"
    r"|false[ _.-]?code|blank([ _.-]|\d|$)|(unassigned|deprecated)[ _.-]?codeword|deprecated_"
    r"|antisense_|intergenic[ _.-]?region|genomic[ _.-]?control",
    re.IGNORECASE,
)
_ANTIBODY_NAME = re.compile(r"total[_-]?seq|^adt[_-]|[_.-]adt$", re.IGNORECASE)
_CONTROL_TYPE = re.compile(r"control|codeword|blank|negative|false", re.IGNORECASE)
_OTHER_TYPE = re.compile(r"antibody|protein(?![ _.-]?coding)|adt|crispr|peaks|multiplexing", re.I)
_TYPE_COLUMNS = ("feature_types", "feature_type")


def choose(adata: AnnData, mask: Array | None, *, explicit: bool) -> tuple[Array, Array]:
    """The features that make up a spot's depth, and those of them to analyse.

    Antibodies count if nothing else is left, or if an `explicit` mask asks for them.
    """
    names = pd.Series(np.asarray(adata.var_names, dtype=object)).astype(str)
    controls = names.str.match(_CONTROL_NAME).to_numpy(bool, copy=True)
    others = names.str.contains(_ANTIBODY_NAME).to_numpy(bool, copy=True)
    for column in set(_TYPE_COLUMNS) & set(adata.var.columns):
        types = pd.Series(np.asarray(adata.var[column], dtype=object)).fillna("").astype(str)
        controls |= types.str.contains(_CONTROL_TYPE).to_numpy(bool)
        others |= types.map(_OTHER_TYPE.search).notna().to_numpy()
    wanted = np.ones(adata.n_vars, bool) if mask is None else mask
    genes = ~controls & ~others
    if not (wanted & genes).any():
        counted = ~controls & others if (wanted & ~controls).any() else controls
    else:
        counted = genes | (others & ~controls & wanted & explicit)
    if (dropped := wanted & ~counted).any():
        warn(
            f"{dropped.sum()} features are control probes or not genes, and were left out: "
            f"{examples(names[dropped], 3)}. Remove them first to silence this notice."
        )
    return counted, wanted & counted
