"""The state-space matrices of a python-control system.

A continuous-time system is sampled with a zero-order hold. A transfer matrix is realised here,
because python-control does that only with slycot:

1. Each row is put in observer form, over the product of its distinct denominators.
2. The rows are stacked. A pole that several outputs share then has a copy for each. No controller
   could move the copies, so they must be merged.
3. Rounding hides which states the inputs reach. So the states' frequency response (zI − A)⁻¹B is
   taken at a grid of points z, and its singular vectors sort the directions by how well they are
   reached.
4. The model is projected on the fewest of those directions that reproduce its frequency response,
   to the accuracy with which the coefficients determine it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from topodsl.checks import real_array, real_number
from topodsl.errors import DeclarationError, MissingExtraError

_LEAST_FREQUENCIES = 12
"""The grid has so many frequencies beside one for each state of an average row. More take longer,
and fewer could miss a mode."""

_BEYOND_POLES = 9
"""In continuous time, the grid reaches this factor beyond the slowest and the fastest pole."""

_POLE_AT_ZERO = 1e-9
"""A pole below this share of the largest is an integrator's, and does not set the grid."""

_RESPONSE_TOLERANCE = 1e-8
"""Merging poles may change the frequency response by this share, beside its rounding error."""

_POLYNOMIAL_ROUNDING = 1e-14
"""That rounding error is taken to be this times the condition number of zI − A."""


class Matrices(NamedTuple):
    """A state-space model."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


def matrices_of(sys: Any, dt: Any, needs_states: bool) -> Matrices:
    """A, B, C and D of a python-control system, sampled every ``dt`` if it is continuous.

    With ``needs_states``, a transfer function is refused, because the user has declared something
    about states that only a state space has.
    """
    try:
        import control
    except ImportError as error:
        raise MissingExtraError(
            'from_control needs python-control, the extra "control": pip install ".[control]".'
        ) from error
    if not isinstance(sys, control.StateSpace | control.TransferFunction):
        raise DeclarationError(
            f"`sys` must come from control.ss or control.tf; got a {type(sys).__name__}. For "
            "plain matrices use Plant.from_state_space."
        )
    has_states = isinstance(sys, control.StateSpace)
    discrete = sys.isdtime(strict=True)
    if dt is None and not discrete:
        raise DeclarationError(
            f"`sys` is not a discrete-time system (dt={sys.dt}). Pass dt=sampling_time to sample "
            "it as control.c2d does, or make it with dt=True if it is discrete already."
        )
    dt = None if dt is None else real_number("dt", dt)
    if discrete and dt is not None and sys.dt is not True and not np.isclose(dt, sys.dt, atol=0):
        raise DeclarationError(
            f"`sys` is sampled every {sys.dt:g} already, and dt={dt:g}: leave `dt` out, or pass "
            "the continuous-time system."
        )
    if needs_states and not has_states:
        raise DeclarationError(
            "`process_cov` is a covariance of states, and a transfer function has none. Pass a "
            "state space, or declare `load_cov`."
        )
    if has_states:
        model = Matrices(A=sys.A, B=sys.B, C=sys.C, D=sys.D)
    else:
        model = _realised(sys.num, sys.den, discrete)
    if not len(model.A):
        raise DeclarationError("`sys` is a static gain, with no dynamics to control.")
    return model if discrete else _sampled(model, dt)


def _sampled(model: Matrices, dt: float) -> Matrices:
    """The zero-order hold: the new [A B] is the first rows of exp(dt·[A B; 0 0])."""
    n, m = model.B.shape
    held = linalg.expm(dt * np.pad(np.hstack([model.A, model.B]), ((0, m), (0, 0))))
    A, B = np.hsplit(held[:n], [n])
    return model._replace(A=A, B=B)


def _realised(numerators: Any, denominators: Any, discrete: bool) -> Matrices:
    """A realisation of a transfer matrix, with no state that the inputs cannot reach."""
    rows = [observer_form(*row) for row in zip(numerators, denominators, strict=True)]
    A = linalg.block_diag(*(row.A for row in rows))
    B = np.vstack([row.B for row in rows])
    C = linalg.block_diag(*(row.C for row in rows))
    D = np.vstack([row.D for row in rows])
    if not B.any():
        return Matrices(A=A[:0, :0], B=B[:0], C=C[:, :0], D=D)

    # Responses are indexed [point, state or output, input].
    z = _grid(A, _LEAST_FREQUENCIES + len(A) // len(C), discrete).reshape(-1, 1, 1)
    state_response = np.linalg.solve(z * np.eye(len(A)) - A, B)
    response = C @ state_response

    # An entry's error is judged against the largest entries of its column and of its row.
    condition = np.max([_condition(z, row.A) for row in rows if len(row.A)], axis=0)
    accuracy = _RESPONSE_TOLERANCE + _POLYNOMIAL_ROUNDING * condition
    column_size = abs(response).max(axis=1, keepdims=True)
    row_size = abs(response).max(axis=2, keepdims=True)
    allowed_error = accuracy * np.sqrt(column_size * row_size)

    units = np.concatenate([_state_units(row) for row in rows])
    basis = _reached_directions(state_response / units[:, None], accuracy)
    for order in range(1, min(len(A), basis.shape[1])):
        right = units[:, None] * basis[:, :order]
        left = basis[:, :order].T / units
        reduced = Matrices(A=left @ A @ right, B=left @ B, C=C @ right, D=D)
        reduced_response = reduced.C @ np.linalg.solve(z * np.eye(order) - reduced.A, reduced.B)
        if np.all(abs(reduced_response - response) <= allowed_error):
            return reduced
    return Matrices(A=A, B=B, C=C, D=D)


def _grid(A: np.ndarray, count: int, discrete: bool) -> np.ndarray:
    """Points at ``count`` frequencies, on a curve just outside the stable region and one far off.

    A stable or marginal pole therefore lies on none of them.
    """
    if discrete:
        radii = [1.001, 1.5]
        angles = np.geomspace(1e-3, 3, count)
        return np.outer(radii, np.exp(1j * angles))
    poles = np.abs(np.linalg.eigvals(A))
    poles = poles[poles > _POLE_AT_ZERO * poles.max()] if poles.any() else np.ones(1)
    rays = [0.01 + 1j, 1 + 1j]
    frequencies = np.geomspace(poles.min() / _BEYOND_POLES, _BEYOND_POLES * poles.max(), count)
    return np.outer(rays, frequencies)


def _condition(z: np.ndarray, A: np.ndarray) -> np.ndarray:
    """The condition number of zI − A at each point."""
    return np.linalg.cond(z * np.eye(len(A)) - A).reshape(z.shape)


def _state_units(row: Matrices) -> np.ndarray:
    """A unit for each state of one row: the size of its numerators, or 1 if they are zero."""
    size = abs(row.B).sum()
    return np.full(len(row.A), size if size else 1)


def _reached_directions(state_response: np.ndarray, accuracy: np.ndarray) -> np.ndarray:
    """An orthonormal basis of states, with those that the inputs reach the most first.

    The response to each input at each point is scaled, in place, to the size 1 / ``accuracy``.
    """
    sizes = np.linalg.norm(state_response, axis=1, keepdims=True)
    state_response /= accuracy * np.maximum(sizes, 1e-300)
    columns = np.hstack([*state_response.real, *state_response.imag])
    return linalg.svd(columns, full_matrices=False)[0]


def observer_form(numerators: Any, denominators: Any) -> Matrices:
    """One row of a transfer matrix, over the product of its distinct denominators."""
    factors: list[np.ndarray] = []
    common = np.ones(1)
    entries = []  # For each input, its numerator and which of the factors is its denominator.
    for numerator, denominator in zip(numerators, denominators, strict=True):
        leading = denominator[0]
        numerator = real_array("sys", numerator) / leading
        denominator = real_array("sys", denominator) / leading
        if len(numerator) > len(denominator):
            raise DeclarationError(
                f"`sys` is not causal: a numerator has degree {len(numerator) - 1} and its "
                f"denominator {len(denominator) - 1}. Multiply it by a delay."
            )
        matches = [k for k, factor in enumerate(factors) if _same_polynomial(factor, denominator)]
        if matches:
            entries.append((numerator, matches[0]))
        else:
            entries.append((numerator, len(factors)))
            factors.append(denominator)
            common = np.convolve(common, denominator)

    # The numerators over the common denominator, as columns with the highest power first.
    n = len(common) - 1
    coefficients = np.zeros((n + 1, len(entries)))
    for column, (numerator, position) in enumerate(entries):
        for factor in factors[:position] + factors[position + 1 :]:
            numerator = np.convolve(numerator, factor)
        coefficients[n + 1 - len(numerator) :, column] = numerator
    return Matrices(
        A=np.eye(n, k=1) - np.outer(common[1:], np.eye(1, n)),
        B=coefficients[1:] - np.outer(common[1:], coefficients[0]),
        C=np.eye(1, n),
        D=coefficients[:1],
    )


def _same_polynomial(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether the coefficients are equal to rounding."""
    return len(first) == len(second) and np.allclose(first, second, rtol=1e-12, atol=1e-14)
