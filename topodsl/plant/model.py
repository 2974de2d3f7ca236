"""A known state-space model, and the predictor Ψ that it implies for the extended state."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from topodsl.checks import covariance, real_array, real_matrix, root, shape_of
from topodsl.errors import DeclarationError
from topodsl.numerics.products import product
from topodsl.plant.layout import Layout
from topodsl.plant.past_outputs import Span, exact_lags, unit_rows

MARGINAL = 1e-6
"""A pole this close to the unit circle is on it. A model that was linearised numerically puts its
common angle about so far off."""

UNSEEN = 1e-8
"""A motion of unit size that moves the scaled outputs by less than this is not seen."""


@dataclass(frozen=True, eq=False)
class Model:
    """x(k+1) = Ax + Bu + w, y = Cx + Du + v. Under state feedback C = I and D = 0.

    ``process_cov``, ``sensor_cov`` and ``load_cov`` are the covariances of w, of v and of a load
    that adds to u, where they were declared. A model that is ``ahead`` has y(k+1) as its output.

    ``exact`` holds (A, B, C, D) as sympy matrices if any came as one or as a Boolean pattern. If
    they have symbols, the float matrices are one generic draw, good for ranks alone.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    exact: tuple[Any, ...] | None = None
    process_cov: np.ndarray | None = None
    sensor_cov: np.ndarray | None = None
    load_cov: np.ndarray | None = None
    ahead: bool = False

    @property
    def has_noise(self) -> bool:
        return any(cov is not None for cov in (self.process_cov, self.sensor_cov, self.load_cov))

    def noise_roots(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Roots of the covariances of v, w and the load. One that is absent has no columns."""
        covs = self.sensor_cov, self.process_cov, self.load_cov
        v, w, load = (
            np.zeros((size, 0)) if cov is None else root(cov)
            for cov, size in zip(covs, (*self.C.shape, self.B.shape[1]), strict=True)
        )
        return v, w, load

    def one_sample_ahead(self) -> Model:
        """With the output y(k+1) = CAx + CBu. Then u(k+1) may use what is really y(k+1)."""
        if self.ahead:
            return self
        if self.D.any():
            raise DeclarationError(
                "With compute_delay=0, u(k) is computed from y(k), so it cannot act on y(k): the "
                "model's `D` must be zero."
            )
        exact = self.exact
        if exact is not None:
            exact = (*exact[:2], exact[2] * exact[0], exact[2] * exact[1])
        C, D = _product(self.C, self.A), _product(self.C, self.B)
        return replace(self, C=C, D=D, exact=exact, ahead=True)

    @cached_property
    def seen_part(self) -> Model:
        """Without the modes on the unit circle that no output sees, such as a grid's common angle.

        They move no output, so they matter neither to a controller nor to its cost.
        """
        if self.symbolic or self.measures_state:
            return self
        A, (scale, _) = linalg.matrix_balance(self.A, permute=False, separate=True)
        unseen = _unseen_marginal_states(A, unit_rows(self.C * scale))
        if not 0 < unseen.shape[1] < len(A):
            return self
        # The states that are kept keep their meaning, but are measured from the unseen motion.
        dropped = linalg.qr(unseen.T, mode="r", pivoting=True)[1][: unseen.shape[1]]
        kept, unseen = np.setdiff1d(np.arange(len(A)), dropped), scale[:, None] * unseen
        T = np.eye(len(A))[kept]
        T[:, dropped] = -unseen[kept] @ np.linalg.inv(unseen[dropped])
        W = None if self.process_cov is None else T @ self.process_cov @ T.T
        A, B, C = T @ self.A[:, kept], T @ self.B, self.C[:, kept]
        return replace(self, A=A, B=B, C=C, exact=None, process_cov=W)

    @property
    def measures_state(self) -> bool:
        return np.array_equal(self.C, np.eye(len(self.A))) and not self.D.any()

    @property
    def symbolic(self) -> bool:
        return self.exact is not None and any(matrix.free_symbols for matrix in self.exact)

    def unseen_modes(self, radius: float = 1 - 1e-9) -> np.ndarray:
        """The eigenvalues of magnitude ``radius`` or more that no output sees."""
        A, _, C = self._balanced()
        seen = _observed(A, C).basis
        if len(seen) == len(A):
            return np.zeros(0)
        rest = linalg.null_space(seen) if len(seen) else np.eye(len(A))
        modes = np.linalg.eigvals(rest.T @ A @ rest)
        return modes[np.abs(modes) >= radius]

    def shortest_lags(self) -> tuple[int, ...]:
        """A lag for each output: past samples are taken newest first while they add rank."""
        return self._shortest_lags

    @cached_property
    def _shortest_lags(self) -> tuple[int, ...]:
        A, _, C = self._balanced()
        if not C.any():
            raise DeclarationError("`C` is zero: the outputs see none of the states. Add a sensor.")
        powers, seen = [C], Span(len(A))
        while seen.extend(unit_rows(powers[-1])).any():
            powers.append(_product(powers[-1], A))
        window = [C]
        for _ in range(len(A) + 1):
            window.insert(0, _product(window[0], A))
            sizes = np.linalg.norm(window, axis=2)
            if (exact := exact_lags(unit_rows(np.array(window)), sizes)) is not None:
                return exact
        # Delays can leave no independent choice. A model, unlike data, can do without one.
        lags, seen = [0] * len(C), Span(len(A))
        for age, rows in enumerate(reversed(powers[:-1]), start=1):
            for output, row in enumerate(unit_rows(rows)):
                if seen.add(row):
                    lags[output] = age
        return tuple(lags)

    def predictor(self, layout: Layout) -> np.ndarray:
        """Ψ with y(k) = Ψ [ξ(k); u(k)], or [A B] under state feedback.

        Where a long lag leaves a choice, it is the least in norm. It leaves out the samples that
        only late links call for, and a measured signal has a row of zeros.
        """
        lags = layout.lags and [max(lag - layout.longest_delay, 0) for lag in layout.lags]
        reach = layout.lag - layout.longest_delay
        plain = Layout(layout.inputs, layout.outputs, lags, input_lag=reach)
        model = self.one_sample_ahead() if lags and not layout.compute_delay else self
        return np.pad(plain.moved(model._predictor(plain), layout), ((0, layout.q), (0, 0)))

    def _predictor(self, layout: Layout) -> np.ndarray:
        if layout.lags is None:
            if not self.measures_state:
                raise DeclarationError("State feedback needs a model of y = x: leave `C` out.")
            return np.hstack([self.A, self.B])
        A, B, C = self._balanced()
        m, lag = layout.m, layout.lag
        # y(k − age) = free[age] x(k − ℓ) + forced[age] [u(k − ℓ); …; u(k)]
        free, forced = np.zeros((lag + 1, *C.shape)), np.zeros((lag + 1, len(C), m * (lag + 1)))
        rows, markov = C, [self.D]
        for age in range(lag, -1, -1):
            free[age] = rows
            forced[age, :, : m * len(markov)] = np.hstack(markov[::-1])
            markov.append(_product(rows, B))
            rows = _product(rows, A)
        past = (layout.age[m * lag :], layout.channel[m * lag :] - m)
        norms = np.linalg.norm(free[past], axis=1)
        norms[norms == 0] = 1
        on_y = np.linalg.lstsq(free[past].T / norms, free[0].T, rcond=1e-12)[0].T / norms
        miss = np.linalg.norm(on_y @ free[past] - free[0], axis=1)
        if np.any(miss > 1e-7 * np.linalg.norm(free[0], axis=1)):
            raise DeclarationError(
                f"The lags {list(layout.lags)} are too short for this model of {len(A)} states: "
                f"those past samples do not determine y(k). It needs {list(self.shortest_lags())}."
            )
        share = np.abs(on_y) * norms
        on_y[share < 1e-13 * share.max(axis=1, keepdims=True)] = 0
        on_u = forced[0] - on_y @ forced[past]
        on_u[abs(on_u) < 1e-13 * (abs(forced[0]) + abs(on_y) @ abs(forced[past]))] = 0
        return np.hstack([on_u[:, : m * lag], on_y, on_u[:, m * lag :]])

    def _balanced(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A, B and C in states of comparable units, so that rank decisions are fair."""
        A, (scale, _) = linalg.matrix_balance(self.A, permute=False, separate=True)
        return A, self.B / scale[:, None], self.C * scale


def read_model(
    A: Any, B: Any, C: Any, D: Any, W: Any = None, V: Any = None, load: Any = None
) -> Model:
    """Check the shapes of a model given as numbers, sympy entries or Boolean patterns."""
    if C is None and D is not None:
        raise DeclarationError("`D` needs `C`. Without `C` the controller feeds back the state.")
    given = {k: v for k, v in zip("ABCD", (A, B, C, D), strict=True) if v is not None or k in "AB"}
    exact = _exact(given)
    if exact is not None:
        given = _generic(exact)
    A = real_matrix("A", given["A"])
    B = real_array("B", given["B"])
    B = real_matrix("B", B[:, None] if B.ndim == 1 else B)
    C = real_matrix("C", given.get("C", np.eye(len(A))))
    D = real_array("D", given.get("D", 0))
    n, m, p = len(A), B.shape[1], len(C)
    D = real_matrix("D", np.zeros((p, m)) if D.ndim == 0 and D == 0 else D)
    for name, matrix, shape in (
        ("A", A, (n, n)),
        ("B", B, (n, m)),
        ("C", C, (p, n)),
        ("D", D, (p, m)),
    ):
        if matrix.shape != shape:
            hint = f" Perhaps pass `{name}.T`." if name != "A" and n in matrix.shape else ""
            raise DeclarationError(
                f"`{name}` is {shape_of(matrix)}, but with {n} states it must be "
                f"{shape[0]} × {shape[1]}.{hint}"
            )
    W = None if W is None else covariance("process_cov", W, n, "states")
    V = None if V is None else covariance("sensor_cov", V, p, "outputs")
    load = None if load is None else covariance("load_cov", load, m, "inputs")
    if (declared := [cov.any() for cov in (W, V, load) if cov is not None]) and not any(declared):
        raise DeclarationError(
            "`process_cov`, `sensor_cov` and `load_cov` declare no noise at all, so every gain "
            "would cost nothing. Give one of them a positive entry, or leave them out."
        )
    if exact is None:
        return Model(A, B, C, D, None, W, V, load)
    import sympy

    exact.setdefault("C", sympy.ImmutableMatrix(sympy.eye(n)))
    if "D" not in exact or exact["D"].shape != (p, m):
        exact["D"] = sympy.ImmutableMatrix(sympy.zeros(p, m))
    return Model(A, B, C, D, tuple(exact[name] for name in "ABCD"), W, V, load)


def _exact(given: dict[str, Any]) -> dict[str, Any] | None:
    """Sympy matrices, with a fresh symbol for each True of a pattern; None if all are floats."""
    try:
        arrays = {name: np.asarray(value) for name, value in given.items()}
    except ValueError:
        return None
    if any(array.ndim > 2 or array.dtype.kind not in "biufO" for array in arrays.values()):
        return None
    if not any(
        array.dtype == bool or (array.dtype == object and any(map(_is_sympy, array.flat)))
        for array in arrays.values()
    ):
        return None
    import sympy

    exact = {}
    for name, array in arrays.items():
        array = array[:, None] if name == "B" and array.ndim == 1 else np.atleast_2d(array)
        entries = array.astype(object)
        if array.dtype == bool:
            for (i, j), present in np.ndenumerate(array):
                entries[i, j] = sympy.Symbol(f"{name.lower()}_{i}_{j}") if present else 0
        try:
            exact[name] = sympy.ImmutableMatrix(
                *entries.shape, [sympy.sympify(entry, strict=True) for entry in entries.flat]
            )
        except sympy.SympifyError as cause:
            raise DeclarationError(f"`{name}` takes numbers and sympy entries: {cause}") from None
    return exact


def _is_sympy(entry: object) -> bool:
    return hasattr(entry, "free_symbols")


def _generic(exact: dict[str, Any]) -> dict[str, Any]:
    symbols = sorted(set().union(*(matrix.free_symbols for matrix in exact.values())), key=str)
    draw = dict(zip(symbols, np.random.default_rng(0).uniform(0.5, 1.5, len(symbols)), strict=True))
    return {name: matrix.xreplace(draw).tolist() for name, matrix in exact.items()}


def _unseen_marginal_states(A: np.ndarray, C: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the motions that neither decay, nor grow, nor show in y."""
    if _plainly_observable(A, C) or np.all(np.abs(np.abs(np.linalg.eigvals(A)) - 1) >= MARGINAL):
        return np.zeros((len(A), 0))
    F, Z, count = linalg.schur(A, sort=lambda real, imag: abs(np.hypot(real, imag) - 1) < MARGINAL)
    F, Z = F[:count, :count], Z[:, :count]
    shown = np.vstack([C @ Z @ np.linalg.matrix_power(F, k) for k in range(count + 1)])
    _, sizes, directions = np.linalg.svd(shown)
    unseen = directions[np.count_nonzero(sizes > UNSEEN) :].T
    # A repeated mode can grow without bound, as a double integrator does. That is an instability.
    bounded = np.abs(np.linalg.matrix_power(unseen.T @ F @ unseen, 2**18)).max(initial=0) < 100
    return Z @ unseen[:, : None if bounded else 0]


def _plainly_observable(A: np.ndarray, C: np.ndarray) -> bool:
    """Whether every state shows clearly within three samples. It spares a large plant its poles."""
    shown = np.vstack([C, step := product(C, A), product(step, A)])
    gramian = product(shown.T, shown)
    gramian.flat[:: len(A) + 1] -= 1e-6 * max(gramian.diagonal().max(), 1)
    return not linalg.lapack.dpotrf(gramian)[1]


def _observed(A: np.ndarray, C: np.ndarray) -> Span:
    """The span of C, CA, CA², …

    Each new direction is made orthogonal before A acts on it, and A is taken less its mean
    eigenvalue, so that fast sampling, with A near I, hides no state.
    """
    moved = A - np.trace(A) / len(A) * np.eye(len(A))
    seen, fresh = Span(len(A)), unit_rows(C)
    while len(fresh):
        before = seen.rank
        seen.extend(fresh)
        fresh = product(seen.basis[before:], moved) / (np.abs(moved).max() or 1)
    return seen


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A matrix product in which sums that cancel to rounding are exactly zero."""
    found = product(left, right)
    return np.where(abs(found) > 1e-14 * product(abs(left), abs(right)), found, 0)
