"""The known linear systems of a design: integrators, filters and frequency weights.

Each has one input s and one output, and is a block of states z in the state table:

    z(k+1) = A z(k) + B s(k),    output(k) = C z(k) + D s(k).

A continuous system is sampled by Tustin's rule, s = (2 / dt)(z − 1) / (z + 1). That keeps its
stability, its steady gain and the depth of a notch, and adds no delay. With M = (I − A·dt/2)⁻¹,

    A ← M (I + A·dt/2),    B ← M B·dt,    C ← C M,    D ← D + C M B·dt/2.

The rule would put a zero at z = −1 for each pole that the system has beyond its zeros. The best
gain cancels such a zero with a pole of its own, and leaves the loop barely stable. So the system is
first multiplied by 1 + s·dt/2 as often as it stays proper, which moves those zeros to z = 0.
"""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from topodsl.checks import real_array
from topodsl.errors import DeclarationError
from topodsl.plant.realisation import Matrices, observer_form

SAMPLING_TOLERANCE = 0.05
"""Sampling times within this share of each other count as one, since a logger's clock jitters."""

_ROUNDING = 1e-10
"""Numbers that differ by less than this share of their size are the same. It lets a saved system
be compared with one that is sampled anew on another machine."""

_CANCELLED = 1e-13
"""A sum below this share of its terms has cancelled, and is zero."""

_SPLIT_ZERO = 1e-6
"""A zero this close to the unit circle is on it. Rounding moves a double zero by about 1e-8."""


@dataclass(frozen=True, eq=False)
class System:
    """A linear system with one input, one output and at least one state.

    It is ``continuous``, or else discrete with the sampling time ``dt`` if that is known.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    continuous: bool = False
    dt: float | None = None

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    def response(self, z: np.ndarray) -> np.ndarray:
        """The transfer function C(zI − A)⁻¹B + D at each of the points z."""
        resolvents = np.asarray(z)[..., None, None] * np.eye(self.order) - self.A
        return (self.C @ np.linalg.solve(resolvents, self.B) + self.D)[..., 0, 0]

    @property
    def steady_gain(self) -> float:
        """The output of a stable discrete system under a constant input of 1, or 0 to rounding."""
        gain = float(self.response(np.ones(())))
        return gain if abs(gain) > _ROUNDING * self.white_noise_gain else 0.0

    @property
    def white_noise_gain(self) -> float:
        """The H2 norm of a stable discrete system."""
        X = linalg.solve_discrete_lyapunov(self.A, self.B @ self.B.T)
        return math.sqrt(abs((self.C @ X @ self.C.T + self.D**2).item()))

    @property
    def lasting_zeros(self) -> np.ndarray:
        """The zeros of a discrete system on or outside the unit circle. It blocks such a mode."""
        zeros = np.roots(self._numerator)
        # Rounding splits a repeated zero at 1, as of a washout of second order.
        zeros[np.abs(zeros - 1) < _SPLIT_ZERO] = 1
        return np.unique(zeros[np.abs(zeros) > 1 - _SPLIT_ZERO])

    @property
    def _numerator(self) -> np.ndarray:
        """The numerator over det(zI − A), from det(zI − A + BC) = det(zI − A)(1 + C(zI − A)⁻¹B)."""
        denominator = np.poly(self.A).real
        closed = np.poly(self.A - self.B @ self.C).real
        numerator = closed - denominator + self.D.item() * denominator
        rounding = _CANCELLED * (np.abs(closed) + np.abs(denominator))
        return np.where(np.abs(numerator) > rounding, numerator, 0)

    def then(self, second: System) -> System:
        """The two discrete systems in series, with this one first."""
        A = linalg.block_diag(self.A, second.A)
        A[self.order :, : self.order] = second.B @ self.C
        return System(
            A=A,
            B=np.vstack([self.B, second.B @ self.D]),
            C=np.hstack([second.D @ self.C, second.C]),
            D=second.D @ self.D,
        )

    def sampled(self, dt: float | None, name: str) -> System:
        """The discrete system at the plant's ``dt``. An error calls it by its ``name``."""
        if not self.continuous:
            if dt and self.dt and not math.isclose(dt, self.dt, rel_tol=SAMPLING_TOLERANCE):
                raise DeclarationError(
                    f"{name} is sampled every {self.dt:g} s, and the plant every {dt:g} s. Pass "
                    "the continuous-time system, or sample it at the plant's rate."
                )
            return replace(self, dt=None)
        if dt is None:
            raise DeclarationError(
                f"{name} is in continuous time, so the plant needs its seconds a sample: pass "
                "`dt`, as in Plant(..., dt=0.05) or Plant.from_state_space(..., dt=0.05)."
            )
        C = self.C
        D = self.D
        for _ in range(self.order):
            if D.any():
                break
            direct = C @ self.B
            is_rounding = np.abs(direct) <= _CANCELLED * np.abs(C) @ np.abs(self.B)
            D = np.where(is_rounding, 0, direct * dt / 2)
            C = C + C @ self.A * dt / 2
        identity = np.eye(self.order)
        M = np.linalg.inv(identity - self.A * dt / 2)
        sampled = System(
            A=M @ (identity + self.A * dt / 2),
            B=M @ self.B * dt,
            C=C @ M,
            D=D + C @ M @ self.B * dt / 2,
        )
        _check_stable(f"{name}, sampled every {dt:g} s,", sampled)
        return sampled

    def over_window(self, steps: int) -> np.ndarray:
        """The outputs of so many ``steps``, as a matrix on the first state and on the inputs."""
        state = np.eye(self.order, self.order + steps)
        inputs = np.eye(steps, self.order + steps, k=self.order)
        outputs = []
        for signal in inputs[:, None]:
            outputs.append(self.C @ state + self.D @ signal)
            state = self.A @ state + self.B @ signal
        return np.vstack(outputs)

    def __eq__(self, other: object) -> bool:
        """Whether the matrices are the same to rounding, in the same kind of time."""
        if not isinstance(other, System) or self.order != other.order:
            return False
        if (self.continuous, self.dt) != (other.continuous, other.dt):
            return False
        pairs = zip(self.matrices, other.matrices, strict=True)
        return all(np.abs(M - N).max() <= _ROUNDING * np.abs(M).max() for M, N in pairs)

    def __hash__(self) -> int:
        return self.order

    @property
    def matrices(self) -> Matrices:
        return Matrices(A=self.A, B=self.B, C=self.C, D=self.D)

    def __repr__(self) -> str:
        """The transfer function, such as (10z − 9.5) / (z − 0.5)."""
        if not self.C.any():
            return _polynomial(self.D[0], "")
        variable = "s" if self.continuous else "z"
        numerator = _polynomial(self._numerator, variable)
        return f"{numerator} / {_polynomial(np.poly(self.A).real, variable)}"


INTEGRATOR = System(A=np.ones((1, 1)), B=np.ones((1, 1)), C=np.ones((1, 1)), D=np.zeros((1, 1)))
"""z(k+1) = z(k) + s(k)."""


class InputFilter(NamedTuple):
    """A discrete ``system`` between the gain and the plant's input at this position in u."""

    input: int
    system: System


@dataclass(frozen=True, eq=False)
class WeightedSignal:
    """A signal e, each of whose entries passes through a copy of a discrete ``system``."""

    system: System
    rows: np.ndarray
    """The matrix that gives e from [the controller's ξ; the newest outputs; u].

    All inputs in it are the plant's, after any filter. The newest outputs are without their sensor
    noise at an operating point that has those.
    """

    def __eq__(self, other: object) -> bool:
        """Whether they have the same norms, which depend on the rows R through RᵀR alone."""
        if not isinstance(other, WeightedSignal) or self.system != other.system:
            return False
        if self.rows.shape != other.rows.shape:
            return False
        if np.array_equal(self.rows, other.rows):
            return True
        sizes = np.linalg.norm(self.rows, axis=0)
        difference = self.rows.T @ self.rows - other.rows.T @ other.rows
        return bool(np.all(np.abs(difference) <= _ROUNDING * np.outer(sizes, sizes)))

    def __hash__(self) -> int:
        return hash(self.rows.shape)


def read_system(name: str, given: Any) -> System:
    """Check a stable system of python-control, or a pair (numerator, denominator) in s."""
    control = sys.modules.get("control")  # It is imported already if the system comes from it.
    if isinstance(given, System):
        system = given
    elif control is not None and isinstance(given, control.StateSpace | control.TransferFunction):
        system = _from_control(name, given)
    elif isinstance(given, tuple | list) and len(given) == 2:
        system = _system(_from_polynomials(name, *given), continuous=True, dt=None)
    else:
        raise DeclarationError(
            f"`{name}` must come from control.tf or control.ss, or be a pair (numerator, "
            f"denominator) of polynomials in s, such as ([1], [0.1, 1]); got {given!r}."
        )
    _check_stable(f"`{name}`", system)
    powers = [np.linalg.matrix_power(system.A, k) for k in range(system.order)]
    if not system.D.any() and not np.any(system.C @ np.array(powers) @ system.B):
        raise DeclarationError(f"`{name}` is zero at every frequency. Give it a numerator.")
    return system


def _check_stable(subject: str, system: System) -> None:
    """Refuse a system with a pole that does not decay."""
    poles = np.linalg.eigvals(system.A)
    if system.continuous:
        lasting = poles[poles.real >= -_ROUNDING * np.abs(poles).max()]
    else:
        lasting = poles[np.abs(poles) >= 1 - _ROUNDING]
    if len(lasting):
        variable = "s" if system.continuous else "z"
        raise DeclarationError(
            f"{subject} must be stable, and has a pole at {variable} = "
            f"{np.real_if_close(lasting[0]) + 0:.4g}. Move it a little into the stable region. "
            "For integral action, declare Integral."
        )


def _from_control(name: str, given: Any) -> System:
    if (given.noutputs, given.ninputs) != (1, 1):
        raise DeclarationError(
            f"`{name}` has {given.ninputs} inputs and {given.noutputs} outputs, and must have one "
            "of each. It acts on each signal by itself, so declare one for each that differs."
        )
    if hasattr(given, "A"):
        model = Matrices(*(real_array(name, M) for M in (given.A, given.B, given.C, given.D)))
    else:
        model = _from_polynomials(name, given.num[0][0], given.den[0][0])
    if given.dt is None and len(model.A):
        raise DeclarationError(
            f"`{name}` has dt=None, so it may be continuous or discrete. Make it with dt=0 for "
            "continuous time, or with dt=True for the plant's sampling time."
        )
    seconds = None if given.dt is True or not given.dt else float(given.dt)
    return _system(model, continuous=not given.dt, dt=seconds)


def _from_polynomials(name: str, numerator: Any, denominator: Any) -> Matrices:
    """A realisation of a ratio of polynomials, whose highest powers come first."""
    polynomials = [np.atleast_1d(real_array(name, given)) for given in (numerator, denominator)]
    if any(polynomial.ndim != 1 for polynomial in polynomials) or not polynomials[1].any():
        raise DeclarationError(
            f"The numerator and the denominator of `{name}` must each be a list of coefficients, "
            "with the highest power first, and the denominator must not be zero."
        )
    numerator, denominator = (np.trim_zeros(polynomial, "f") for polynomial in polynomials)
    if len(numerator) > len(denominator):
        raise DeclarationError(
            f"`{name}` is not proper: its numerator has degree {len(numerator) - 1} and its "
            f"denominator {len(denominator) - 1}. Add a fast pole."
        )
    return observer_form([numerator], [denominator])


def _system(model: Matrices, continuous: bool, dt: float | None) -> System:
    """The system of these matrices. A constant suits any time, and gets a state of no effect."""
    if len(model.A):
        return System(*model, continuous=continuous, dt=dt)
    return System(A=np.zeros((1, 1)), B=np.ones((1, 1)), C=np.zeros((1, 1)), D=model.D)


def _polynomial(coefficients: np.ndarray, variable: str) -> str:
    """A polynomial in print, in brackets if it has several terms."""
    terms: list[str] = []
    for power, coefficient in enumerate(coefficients[::-1]):
        if not coefficient:
            continue
        number = f"{abs(coefficient):.4g}"
        if power and number == "1":
            number = ""
        monomial = {0: "", 1: variable, 2: f"{variable}²"}.get(power, f"{variable}^{power}")
        sign = "−" if coefficient < 0 else "+"
        terms.insert(0, f"{sign} {number}{monomial}")
    text = " ".join(terms)
    text = text[2:] if text.startswith("+") else f"−{text[2:]}"
    return f"({text})" if len(terms) > 1 else text
