"""Raise the degrees one at a time, so that each best function suggests the next one's reference.

The reference of a function with a singularity crowds towards it geometrically, and no fixed start
is near enough. The last stages raise both degrees, so they pass through every possible defect.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlinf.families.rational.alternation import alternating_places, running_max
from jaxlinf.families.rational.judging import Iterate
from jaxlinf.families.target import Samples
from jaxlinf.numerics.arrays import namespace

# A stage on the way is left at this relative gap, or after so many rounds.
ROUGH_GAP = 0.5
STAGE_ROUNDS = 10

# A further peak belongs to a pattern if it reaches this share of the others, as by symmetry.
SPARE_PEAK = 0.7


class Pattern(NamedTuple):
    """The peaks of the last stage that was solved."""

    t: Array
    peaks: Array  # How many of t count.
    spare: Array  # 1 if there is one more than its degrees need.


def pattern_of(solved: Iterate, count: Array, size: int) -> Pattern:
    spare = (solved.levels[count + 1] > SPARE_PEAK * solved.levels[count]).astype(count.dtype)
    places = alternating_places(solved.errors, solved.levels[count + spare], count + spare, size)
    return Pattern(solved.samples.t[places], count + spare, spare)


def stretched(pattern: Pattern, samples: Samples, count: Array) -> Array:
    """The places of `count` different samples, spread among the others as the pattern is."""
    xp, t, places = namespace(samples.t), samples.t, np.arange(len(pattern.t), dtype=np.int32)
    ranks = xp.cumsum((samples.weights != 0) & (xp.diff(t, prepend=-np.inf) > 0), dtype=np.int32)
    known = xp.maximum(ranks[xp.searchsorted(t, pattern.t, side="right") - 1], 1)
    steps = count + pattern.spare - 1
    left, along = xp.divmod(xp.minimum(places[:-1], steps) * (pattern.peaks - 1), steps)
    rise = known[xp.minimum(left + 1, len(known) - 1)] - known[left]
    wanted = known[left] + xp.round(along / steps * rise).astype(np.int32)
    lowest = xp.minimum(running_max(wanted - places[:-1]), ranks[-1] - count + 1)
    wanted = lowest + xp.minimum(places[:-1], count - 1)
    return xp.searchsorted(ranks, wanted).astype(np.int32)
