"""Lining up sections whose genes are shifted against each other.

Centring each section would do if all held the same mix of domains. When one lacks a domain,
centring moves its other domains off their partners, so the shift is found by matching instead.
"""

import numpy as np

from ..._types import Array
from ..partitions import kmeans, one_hot
from ..potts import softmax
from .mixture import Gaussians, Sample
from .sections import Sections

_LANDMARKS = 12
_SPOTS = 2000
_REFINED = 4
# Nats a spot, for each unit of distance from the shift that the raw values suggest. This only
# decides between matches of like quality, as for a section that holds one domain.
_RAW_PREFERENCE = 0.02


def section_shifts(
    pooled: Array, sections: Sections, raw_centres: Array, rng: np.random.Generator
) -> Array:
    """What to add to each section's centred scores to match the most varied large section."""
    members = [np.flatnonzero(sections.codes == code) for code in range(len(sections))]
    samples = [pooled[spots[:: -(-len(spots) // _SPOTS)]] for spots in members]
    variety = [sample.var(axis=0).sum() * min(len(sample), _SPOTS / 10) for sample in samples]
    reference = int(np.argmax(variety))
    model = _landmarks(samples[reference], rng)
    shifts = np.zeros((len(sections), pooled.shape[1]))
    for code, sample in enumerate(samples):
        if code != reference:
            shifts[code] = match(sample, model, raw_centres[code] - raw_centres[reference], rng)
    return shifts - sections.sizes @ shifts / sections.sizes.sum()


def _landmarks(scores: Array, rng: np.random.Generator) -> Gaussians:
    count = int(np.clip(len(scores) // 20, 1, _LANDMARKS))
    return Sample(scores).fit(one_hot(kmeans(scores, count, rng), count, np.float32), 10)[1]


def match(scores: Array, model: Gaussians, raw_shift: Array, rng: np.random.Generator) -> Array:
    """The shift that lays `scores` best over `model`, tried from every pairing of clusters."""
    scores = scores[:: -(-len(scores) // _SPOTS)]
    own = _landmarks(scores, rng)
    root = np.linalg.cholesky(np.linalg.inv(model.covariance + own.covariance))
    points, centres, raw = scores @ root, model.means @ root, raw_shift @ root
    far = 2.0 * scores.shape[1] + 10  # a spot this far from every centre has no partner

    def assess(shift: Array, spots: Array) -> tuple[float, Array]:
        moved = spots + shift
        closeness = moved @ centres.T - ((moved**2).sum(axis=1)[:, None] + (centres**2).sum(1)) / 2
        weights = np.column_stack([closeness, np.full(len(moved), -far / 2)])
        quality = softmax(weights) / len(moved) - _RAW_PREFERENCE * np.linalg.norm(shift - raw)
        weights = weights[:, :-1]
        pull = weights.sum(axis=0) @ centres - weights.sum(axis=1) @ moved
        return float(quality), shift + pull / max(weights.sum(), 1e-9)

    pairings = (centres[:, None] - own.means @ root).reshape(-1, len(raw))
    few = points[:: -(-len(points) // 200)]
    promising = sorted(pairings, key=lambda shift: -assess(shift, few)[0])[:_REFINED]
    outcomes = []
    for shift in (raw, np.zeros_like(raw), *promising):
        for _ in range(15):
            quality, shift = assess(shift, points)
        outcomes.append((quality, shift))
    return np.linalg.solve(root.T, max(outcomes, key=lambda outcome: outcome[0])[1])
