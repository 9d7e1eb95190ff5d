"""Check a polynomial's form, its domain, and the points that it is called on."""

import typing
from typing import Any

import jax
import numpy as np

from jaxlinf.designs.recurrence import BASES, Basis
from jaxlinf.inputs.arrays import read_array, read_unmasked
from jaxlinf.inputs.options import read_count, read_flag
from jaxlinf.inputs.stamps import check_kind, split
from jaxlinf.inputs.system import check_column_count
from jaxlinf.numerics.precise import Kind, Precise
from jaxlinf.problem.abscissae import Form
from jaxlinf.results.polynomial import Polynomial


def read_form(degree: Any, basis: Any, matrix_free: Any, kind: Kind) -> Form:
    if not isinstance(basis, str) or basis not in BASES:
        raise ValueError(f"basis must be 'chebyshev' or 'monomial', not {basis!r}.")
    flag = read_flag(matrix_free, "matrix_free")
    degree = read_count(degree, "degree", 0)
    check_column_count(degree + 1)
    return Form(degree, typing.cast(Basis, basis), flag, kind)


def read_domain(domain: Any, dtype: np.dtype, kind: Kind) -> Precise | None:
    if domain is None:
        return None
    ends = read_unmasked(domain, "domain", times=True)
    check_kind(ends, kind, "domain")
    if ends.shape != (2,):
        raise ValueError(f"domain must be a pair (start, end), not of shape {ends.shape}.")
    if isinstance(ends, np.ndarray) and ends[0] == ends[1]:
        raise ValueError(f"domain must have two different ends, not {ends}.")
    return split(ends, dtype)


def read_points(polynomial: Polynomial, t: Any) -> Precise:
    """A masked point becomes NaN."""
    points, dtype = read_array(t, "t", times=True), polynomial.coef.dtype
    check_kind(points, polynomial._kind, "t")
    # Python's own floats follow the precision of the fit.
    is_weak = type(t) in (float, list, tuple) or getattr(t, "weak_type", False)
    if points.dtype.kind == "f" and points.dtype.itemsize > 4 and not is_weak:
        dtype = np.dtype(np.float64)
    precise = split(points, jax.dtypes.canonicalize_dtype(dtype))
    return precise.where(~np.ma.getmaskarray(t), np.nan) if np.ma.isMaskedArray(t) else precise


Polynomial._read_points = read_points
