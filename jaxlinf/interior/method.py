"""What an interior-point method is: an `init` and a `step`."""

import abc
import dataclasses
import numbers

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlinf.designs.dense import Dense
from jaxlinf.designs.design import Design
from jaxlinf.interior.state import State, least_squares_start
from jaxlinf.problem.inputs import read_system


@dataclasses.dataclass(frozen=True, kw_only=True)
class InteriorMethod(abc.ABC):
    """A method's parameters. It knows nothing of stopping, batching or how A is stored.

    `init` and `step` are pure, and work under `jit` and `vmap`. They use A and b as given, whereas
    `fit` conditions them first.
    """

    tau: float

    def __post_init__(self) -> None:
        if not isinstance(self.tau, numbers.Real):
            raise TypeError(f"tau must be a Python number, not {type(self.tau).__name__}.")
        if not 0 < self.tau < 1:
            raise ValueError(f"tau must lie strictly between 0 and 1, not {self.tau}.")
        # A NumPy scalar would turn float32 iterates into float64.
        object.__setattr__(self, "tau", float(self.tau))

    def init(self, A: ArrayLike | Design, b: ArrayLike) -> State:
        """The paper's starting point for an (n, m) matrix A and an (n,) vector b."""
        return least_squares_start(*_as_design(A, b))

    def step(self, A: ArrayLike | Design, b: ArrayLike, state: State) -> State:
        """The next iterate."""
        design, _ = _as_design(A, b)
        return self._step(design, state)

    @abc.abstractmethod
    def _step(self, design: Design, state: State) -> State:
        """The method itself. It needs no b: the slacks u and v carry the residual."""


def _as_design(A: ArrayLike | Design, b: ArrayLike) -> tuple[Design, Array]:
    if isinstance(A, Design):
        return A, b  # type: ignore[return-value]
    matrix, rhs, weights = read_system(A, b, None)
    if rhs.ndim != 1 or weights is not None:
        raise ValueError("init and step take one b of shape (n,), and no masked arrays.")
    return Dense(jnp.asarray(matrix)), jnp.asarray(rhs)
