"""Fit one of the paper's random problems with every method, and then a batch."""

import functools
import time
from collections.abc import Callable

import jax
import numpy as np

import jaxlinf

METHODS = [
    "auto",
    "primal_affine",
    "dual_affine",
    "primal_dual",
    "predictor_corrector",
    "coleman_li",
    "simplex",
]


def timed(call: Callable[[], jaxlinf.Solution]) -> tuple[jaxlinf.Solution, float]:
    """The solution, and the milliseconds of the best of three calls after the one that compiles."""
    solution, times = call().check(), []
    for _ in range(3):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return solution, 1e3 * min(times)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)

    A, b = jax.device_put((np.vander(np.linspace(0, 1, 10_000), 4), rng.random(10_000)))
    print(
        f"A cubic through 10 000 uniform values, on {jax.devices()[0]}. Each line compiles first."
    )
    print(f"{'method':20} {'beta':>16} {'certified gap':>14} {'iterations':>11} {'ms':>8}")
    for method in METHODS:
        fit, ms = timed(functools.partial(jaxlinf.fit, A, b, method=method))
        print(f"{method:20} {fit.beta:16.13f} {fit.gap:14.1e} {fit.iterations:11} {ms:8.2f}")

    A, batch = jax.device_put((np.vander(np.linspace(0, 1, 100), 4), rng.random((1000, 100))))
    fit_each = jax.jit(jax.vmap(jaxlinf.fit, in_axes=(None, 0)))
    fits, ms = timed(functools.partial(fit_each, A, batch))
    print(
        f"\n1000 cubics through 100 values each, under vmap: mean beta {fits.beta.mean():.6f}, "
        f"largest gap {fits.gap.max():.1e}, mean iterations {fits.iterations.mean():.1f}, "
        f"{ms:.1f} ms"
    )


if __name__ == "__main__":
    main()
