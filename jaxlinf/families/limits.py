"""A relative error beside the zeros of f, and the conditions that keep it finite."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlinf.designs.recurrence import table
from jaxlinf.families.target import Samples
from jaxlinf.families.zero_model import HIGHEST_ORDER, Zeros, model_of
from jaxlinf.families.zeros import Sampler
from jaxlinf.numerics.arithmetic import epsilon, finite_part, matmul, ratio
from jaxlinf.numerics.arrays import namespace
from jaxlinf.numerics.control import possibly, scan

# In units of its own rounding: less is no departure of f from the model, and no condition on x.
SIGNIFICANT = 32

# f's noise may be this many times the most that its probes show: they are few, and on one side.
NOISE_MARGIN = 3


class Limits(NamedTuple):
    zeros: Zeros
    at_zero: Array  # The basis at each zero, (k, m).
    at_nodes: Array  # f and then the basis, (k, nodes, 1 + m).
    noise: Array  # In f over |s|ᵏ, at its largest: where f's own values take over from the model.

    def _map(self, name: str) -> Array:
        """One of the model's maps, for each zero's order."""
        xp, maps = namespace(self.at_nodes), getattr(model_of(self.at_nodes.dtype), name)
        return xp.asarray(maps)[self.zeros.order]

    def divided_out(self, samples: Samples) -> Samples:
        """Beside a zero, f and the basis over |s|ᵏ, in place of their values."""
        (z, reach, order, _), xp = self.zeros, namespace(self.at_nodes)
        series, f = matmul(self._map("series"), self.at_nodes), self.at_nodes[..., :1]
        nearest = xp.where(order > 0, abs(samples.t[:, None] - z), np.inf).argmin(1)
        s = ratio(samples.t - z[nearest], reach[nearest])
        is_near = (order[nearest] > 0) & (abs(s) < model_of(f.dtype).near)
        if not possibly(is_near.any()):
            return samples
        s, powers = xp.where(is_near, s, 0), order[nearest].astype(s.dtype)
        chebyshev = table("chebyshev", 2 * s - 1, series.shape[1])
        both = matmul(chebyshev[:, None], series[nearest])[:, 0]
        both *= xp.where(s < 0, (-1) ** powers, 1)[:, None]
        # Where f has a feature that the nodes have missed, its own values count.
        noise = abs(matmul(self._map("misfit"), f)) + epsilon(f) ** (2 / 3) * abs(f)
        departure = abs(samples.values - abs(s) ** powers * both[:, 0])
        is_near &= departure <= SIGNIFICANT * noise.max((1, 2))[nearest]
        values = xp.where(is_near, both[:, 0], samples.values)
        rows = xp.where(is_near[:, None], both[:, 1:], samples.rows)
        return samples._replace(values=values, rows=rows)

    def doubt(self, x: Array) -> Array:
        """How far the error of x may be off beside each zero. Large unless x vanishes."""
        f, limit = self.at_nodes[..., 0], self._map("limit")
        misfit = matmul(self._map("misfit"), (f - matmul(self.at_nodes[..., 1:], x))[..., None])
        doubt = abs(limit * misfit[..., 0]).sum(1) + self.noise
        return namespace(x).where(self.zeros.order > 0, ratio(doubt, abs((limit * f).sum(1))), 0)

    def conditions(self) -> tuple[Array, Array]:
        """The rows C for which C x = 0 makes x vanish as f does, and their rounding."""
        rows = self.at_nodes[..., 1:]
        xp, model = namespace(rows), model_of(rows.dtype)
        slopes = matmul(model.taylor[1:], rows)
        noise = (epsilon(rows) * abs(rows) + abs(matmul(model.misfit[0], rows))).max(1)
        noise = abs(model.taylor).sum(1)[:, None] * noise[:, None]
        needed = (np.arange(HIGHEST_ORDER) < self.zeros.order[:, None])[..., None]
        matrix = xp.where(needed, xp.concatenate([self.at_zero[:, None], slopes], 1), 0)
        return matrix.reshape(-1, rows.shape[-1]), noise.reshape(-1, rows.shape[-1])

    def vanishing(self, column_size: Array) -> tuple[Array, Array]:
        """A square matrix whose columns span those x, and which conditions that took."""
        xp, (matrix, noise) = namespace(column_size), self.conditions()

        def eliminate(span: Array, both: Array) -> tuple[Array, Array]:
            row = matmul(both[0], span)
            row = xp.where(abs(row) > SIGNIFICANT * matmul(both[1], abs(span)), row, 0)
            pivot = ratio(abs(row), column_size).argmax()
            return span - span[:, pivot, None] * ratio(row, row[pivot]), row[pivot] != 0

        identity = xp.eye(len(column_size), dtype=matrix.dtype)
        return scan(eliminate, identity, finite_part(xp.stack([matrix, noise], 1)))


def limits_at(zeros: Zeros, sample: Sampler) -> Limits:
    xp, nodes = namespace(zeros.t), zeros.nodes()
    samples, exists = sample(nodes.ravel()), zeros.order[:, None] > 0
    both = xp.column_stack([samples.values, samples.rows]).reshape(*nodes.shape, -1)
    # Apart from the nodes, so that no derivative passes through f where it may have no slope.
    model = model_of(nodes.dtype)
    s = np.append(0 * model.nodes[0], model.near * (1 + model.nodes))
    probes = sample((zeros.t[:, None] + zeros.reach[:, None] * s).ravel())
    at_zero, values = probes.rows[:: len(s)], probes.values.reshape(-1, len(s))[:, 1:]
    # If f cancels, as 1 − cos t does, its rounding does not fall with it towards the zero.
    rough = abs(matmul(values, model.misfit[0].T)).max(1)
    noise = NOISE_MARGIN * rough / model.near ** zeros.order.astype(s.dtype)
    return Limits(zeros, xp.where(exists, at_zero, 0), xp.where(exists[..., None], both, 0), noise)
