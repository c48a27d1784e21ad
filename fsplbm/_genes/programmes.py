"""Which modules are programmes, and which are leftovers or a few odd spots."""

import numpy as np
import pandas as pd

from .._messages import warn
from .._model.contrasts import separations
from .._model.result import Blocks, Genes
from .._model.tissue import tuning
from .._types import Array

_MOST_SPOTS_READ = 200_000


def strengths(genes: Genes, count: int) -> Array:
    """The weight of each module's heaviest gene."""
    out = np.zeros(count + 1)
    np.maximum.at(out, genes.modules, genes.weights)
    return out[:count]


def doubts(genes: Genes, scores: Array) -> list[str]:
    """For each module, why it is no programme, or an empty string."""
    own = strengths(genes, scores.shape[1])
    # In very shallow data all weights are small, so the bar is lowered with the strongest.
    weak = own < min(tuning.WEAK_WEIGHT, own.max(initial=0) / 3)
    few = _n_carrying(scores) < min(tuning.FEWEST_MODULE_SPOTS, len(scores) / 20)
    return np.select([few, weak], ["few spots", "weak"], "").tolist()


def _n_carrying(scores: Array) -> Array:
    """How many spots carry each score's variance: k, if k stand out equally and no others do."""
    stride = len(scores) // _MOST_SPOTS_READ + 1
    some = np.nan_to_num(scores[::stride].astype(np.float64))
    known = ~np.isnan(scores[::stride])
    squares = known * (some - some.sum(axis=0) / np.maximum(known.sum(axis=0), 1)) ** 2
    fourths = (squares**2).sum(axis=0)
    counts = np.full(len(fourths), np.inf)
    return stride * np.divide(squares.sum(axis=0) ** 2, fourths, out=counts, where=fourths > 0)


def likenesses(scores: Array) -> Array:
    """Modules × modules: the correlation of their scores, where it is positive."""
    some = pd.DataFrame(scores[:: len(scores) // _MOST_SPOTS_READ + 1])
    return np.fmax(some.corr().to_numpy(), np.eye(scores.shape[1]))


def alike_domains(blocks: Blocks) -> list[tuple[int, int]]:
    """The pairs of domains that no module tells clearly apart. Without modules there are none."""
    alike = np.triu(separations(blocks) < tuning.LEAST_SEPARATION, 1) & bool(blocks.means.size)
    return [(first, second) for first, second in np.argwhere(alike).tolist()]


def warn_of_alike_domains(blocks: Blocks) -> None:
    if pairs := [f"{first} and {second}" for first, second in alike_domains(blocks)]:
        warn(
            f"No module clearly tells these domains apart: {'; '.join(pairs[:6])}"
            f"{'; …' if len(pairs) > 6 else '.'} They differ only slightly, or in single genes. "
            "See `fsplbm.get.markers`, and join them with `fsplbm.tl.merge` if nothing marks them."
        )
