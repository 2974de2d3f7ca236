"""The state-space matrices of a python-control system."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from topodsl.checks import real_array, real_number
from topodsl.errors import DeclarationError, MissingExtraError


def matrices_of(sys: Any, dt: Any, own_states: bool) -> tuple[np.ndarray, ...]:
    """A, B, C and D of a python-control system, sampled every ``dt`` if it is continuous.

    With ``own_states``, a transfer function is refused, because the user has declared something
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
    is_space, discrete = isinstance(sys, control.StateSpace), sys.isdtime(strict=True)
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
    if own_states and not is_space:
        raise DeclarationError(
            "`process_cov` is a covariance of states, and a transfer function has none. Pass a "
            "state space, or declare `load_cov`."
        )
    A, B, C, D = (sys.A, sys.B, sys.C, sys.D) if is_space else _realised(sys.num, sys.den, discrete)
    if not len(A):
        raise DeclarationError("`sys` is a static gain, with no dynamics to control.")
    if not discrete:
        held = linalg.expm(dt * np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0))))
        A, B = np.hsplit(held[: len(A)], [len(A)])
    return A, B, C, D


def _realised(numerators: Any, denominators: Any, discrete: bool) -> tuple[np.ndarray, ...]:
    """Realise a transfer matrix: put each row in observer form, then drop unreachable states.

    python-control does this only with slycot. The poles that several outputs share must be merged,
    since no controller could move their copies.
    """
    rows = [_observer_form(*row) for row in zip(numerators, denominators, strict=True)]
    A, C = (linalg.block_diag(*(row[k] for row in rows)) for k in (0, 2))
    B, D = (np.vstack([row[k] for row in rows]) for k in (1, 3))
    if not B.any():
        return A[:0, :0], B[:0], C[:, :0], D
    # Rounding hides which states are reached. So keep the fewest states that reproduce the
    # frequency response, to the accuracy with which the coefficients determine it.
    count = 12 + len(A) // len(C)
    if discrete:
        points = np.outer([1.001, 1.5], np.exp(1j * np.geomspace(1e-3, 3, count)))
    else:
        poles = np.abs(np.linalg.eigvals(A))
        poles = poles[poles > 1e-9 * poles.max()] if poles.any() else np.ones(1)
        points = np.outer(
            [0.01 + 1j, 1 + 1j], np.geomspace(poles.min() / 9, 9 * poles.max(), count)
        )
    z = points.reshape(-1, 1, 1)
    responses = np.linalg.solve(z * np.eye(len(A)) - A, B)
    wanted = C @ responses
    blur = 1e-8 + 1e-14 * np.max([_condition(z, row[0]) for row in rows if len(row[0])], axis=0)
    allowed = blur * np.sqrt(abs(wanted).max(1, keepdims=True) * abs(wanted).max(2, keepdims=True))
    units = np.concatenate([np.full(len(row[0]), abs(row[1]).sum() or 1) for row in rows])
    states = responses / units[:, None]
    states /= blur * np.maximum(np.linalg.norm(states, axis=1, keepdims=True), 1e-300)
    basis = linalg.svd(np.hstack([*states.real, *states.imag]), full_matrices=False)[0]
    for order in range(1, min(len(A), basis.shape[1])):
        right, left = units[:, None] * basis[:, :order], basis[:, :order].T / units
        a, b, c = left @ A @ right, left @ B, C @ right
        if np.all(abs(c @ np.linalg.solve(z * np.eye(order) - a, b) - wanted) <= allowed):
            return a, b, c, D
    return A, B, C, D


def _condition(z: np.ndarray, A: np.ndarray) -> np.ndarray:
    return np.linalg.cond(z * np.eye(len(A)) - A).reshape(z.shape)


def _observer_form(numerators: Any, denominators: Any) -> tuple[np.ndarray, ...]:
    """One row of a transfer matrix, over the product of its distinct denominators."""
    factors: list[np.ndarray] = []
    common, tops = np.ones(1), []
    for top, bottom in zip(numerators, denominators, strict=True):
        top, bottom = real_array("sys", top) / bottom[0], real_array("sys", bottom) / bottom[0]
        if len(top) > len(bottom):
            raise DeclarationError(
                f"`sys` is not causal: a numerator has degree {len(top) - 1} and its denominator "
                f"{len(bottom) - 1}. Multiply it by a delay."
            )
        same = [len(f) == len(bottom) and np.allclose(f, bottom, 1e-12, 1e-14) for f in factors]
        if not any(same):
            factors.append(bottom)
            common = np.convolve(common, bottom)
        tops.append((top, [*same, True].index(True)))
    n = len(common) - 1
    over = np.zeros((n + 1, len(tops)))
    for column, (top, own) in enumerate(tops):
        for factor in factors[:own] + factors[own + 1 :]:
            top = np.convolve(top, factor)
        over[n + 1 - len(top) :, column] = top
    A = np.eye(n, k=1) - np.outer(common[1:], np.eye(1, n))
    return A, over[1:] - np.outer(common[1:], over[0]), np.eye(1, n), over[:1]
