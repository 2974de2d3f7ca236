"""A known state-space model, and the predictor Ψ that it implies for the extended state.

Over a window of ℓ samples, each output is linear in the window's first state and in its inputs:

    y(k − a) = Fₐ x(k − ℓ) + Gₐ [u(k − ℓ); …; u(k)],    with Fₐ = C A^(ℓ − a).

Gₐ holds the Markov parameters D, CB, CAB, … Let F and G stack the rows of the past outputs that ξ
keeps. Those outputs determine y(k) if F₀ = Ψ_y F has a solution Ψ_y. The state then drops out:

    y(k) = Ψ_y [past outputs] + (G₀ − Ψ_y G) [u(k − ℓ); …; u(k)].

`Model.predictor` solves for that Ψ, and `Model.shortest_lags` finds the fewest past outputs for
which it exists. Both set a coefficient that is only rounding to exactly zero, so that Ψ has the
zeros of the model. `read_model` makes a `Model` from what a user passes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from topodsl.checks import covariance, real_array, real_matrix, semidefinite_root, shape_of
from topodsl.errors import DeclarationError
from topodsl.numerics.balancing import balanced_with_scale
from topodsl.numerics.products import product
from topodsl.plant.layout import Layout
from topodsl.plant.past_outputs import Span, exact_lags, unit_rows

_MARGINAL_DISTANCE = 1e-6
"""A pole this close to the unit circle is on it. A model that was linearised numerically puts its
common angle about so far off."""

_UNSEEN_OUTPUT = 1e-8
"""A motion of unit size that moves the scaled outputs by less than this is not seen."""

_CLEARLY_SEEN = 1e-6
"""Every state is clearly seen if the observability Gramian's eigenvalues exceed this share of its
diagonal. A larger share sends more models through the slower test of their poles."""

_GROWTH_STEPS = 2**18
"""A marginal motion is followed for so many steps, to see whether it grows."""

_BOUNDED_GROWTH = 100
"""A marginal motion that grows by less than this factor in those steps is bounded."""

_RANK_CUTOFF = 1e-12
"""In solving for Ψ, a singular value below this share of the largest counts as zero."""

_PREDICTION_ERROR = 1e-7
"""Past outputs determine y(k) if they miss at most this share of its dependence on the state."""

_COEFFICIENT_ROUNDING = 1e-13
"""A coefficient of Ψ below this share of the terms beside it is rounding, and is set to zero."""

_PRODUCT_ROUNDING = 1e-14
"""A sum below this share of its terms' magnitudes has cancelled, and is set to zero."""


class NoiseRoots(NamedTuple):
    """Square roots of a model's covariances. That of an undeclared noise has no columns."""

    sensor: np.ndarray
    process: np.ndarray
    load: np.ndarray


@dataclass(frozen=True, eq=False)
class Model:
    """x(k+1) = Ax + Bu + w, y = Cx + Du + v. Under state feedback C = I and D = 0.

    ``process_cov``, ``sensor_cov`` and ``load_cov`` are the covariances of w, of v and of a load
    that adds to u, where they were declared. A model that is ``ahead`` has y(k+1) as its output.

    ``exact`` holds (A, B, C, D) as sympy matrices if any came as one or as a Boolean pattern. If
    they have symbols, the float matrices are one generic draw, good for ranks alone. Two more
    fields then tell `Plant.subs` how the plant was declared: ``exact_dt`` is a sampling time with
    symbols, and ``lag_left_open`` says that the lag was chosen for the generic draw.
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
    exact_dt: Any = None
    lag_left_open: bool = False

    @property
    def has_noise(self) -> bool:
        """Whether any covariance was declared."""
        return any(cov is not None for cov in (self.process_cov, self.sensor_cov, self.load_cov))

    @property
    def measures_state(self) -> bool:
        """Whether y = x."""
        return np.array_equal(self.C, np.eye(len(self.A))) and not self.D.any()

    @property
    def symbolic(self) -> bool:
        """Whether the model has symbols, so that its numbers are only a generic draw."""
        return self.exact is not None and any(matrix.free_symbols for matrix in self.exact)

    def noise_roots(self) -> NoiseRoots:
        """Square roots of the covariances of v, w and the load."""
        n, m = self.B.shape
        return NoiseRoots(
            sensor=_noise_root(self.sensor_cov, len(self.C)),
            process=_noise_root(self.process_cov, n),
            load=_noise_root(self.load_cov, m),
        )

    def one_sample_ahead(self) -> Model:
        """The same plant with the output y(k+1) = CAx + CBu, for a controller with no delay.

        An input that is computed from this model's previous output then uses the present one.
        """
        if self.ahead:
            return self
        if self.D.any():
            raise DeclarationError(
                "With compute_delay=0, u(k) is computed from y(k), so it cannot act on y(k): the "
                "model's `D` must be zero."
            )
        exact = self.exact
        if exact is not None:
            A, B, C, _ = exact
            exact = (A, B, C * A, C * B)
        return replace(
            self,
            C=_product_with_zeros(self.C, self.A),
            D=_product_with_zeros(self.C, self.B),
            exact=exact,
            ahead=True,
        )

    @cached_property
    def seen_part(self) -> Model:
        """The model without the modes on the unit circle that no output sees.

        A grid's common angle is one. They matter neither to a controller nor to its cost.
        """
        if self.symbolic or self.measures_state:
            return self
        n = len(self.A)
        balanced_A, scale = balanced_with_scale(self.A)
        unseen = _unseen_marginal_states(balanced_A, unit_rows(self.C * scale))
        unseen_count = unseen.shape[1]
        if not 0 < unseen_count < n:
            return self

        # For each unseen motion, drop a state that takes a large part in it.
        _, pivots = linalg.qr(unseen.T, mode="r", pivoting=True)
        dropped = pivots[:unseen_count]
        kept = np.setdiff1d(np.arange(n), dropped)

        # The new state is Tx. The kept states keep their meaning, but are counted from the unseen
        # motion, as angles are from that of a reference machine.
        unseen = scale[:, None] * unseen
        T = np.eye(n)[kept]
        T[:, dropped] = -unseen[kept] @ np.linalg.inv(unseen[dropped])
        return replace(
            self,
            A=T @ self.A[:, kept],
            B=T @ self.B,
            C=self.C[:, kept],
            exact=None,
            process_cov=None if self.process_cov is None else T @ self.process_cov @ T.T,
        )

    def unseen_modes(self, radius: float = 1 - 1e-9) -> np.ndarray:
        """The eigenvalues of magnitude ``radius`` or more that no output sees."""
        balanced = self._balanced()
        A = balanced.A
        seen = _observable_span(A, balanced.C).basis
        if len(seen) == len(A):
            return np.zeros(0)
        unseen = linalg.null_space(seen) if len(seen) else np.eye(len(A))
        modes = np.linalg.eigvals(unseen.T @ A @ unseen)
        return modes[np.abs(modes) >= radius]

    def shortest_lags(self) -> tuple[int, ...]:
        """A lag for each output: past samples are taken newest first while they add rank."""
        return self._shortest_lags

    @cached_property
    def _shortest_lags(self) -> tuple[int, ...]:
        balanced = self._balanced()
        A = balanced.A
        C = balanced.C
        if not C.any():
            raise DeclarationError("`C` is zero: the outputs see none of the states. Add a sensor.")
        # Try ℓ = 1, 2, … The window holds Fₐ for each age a from 0 to ℓ.
        window = [C]
        for _ in range(len(A) + 1):
            window.insert(0, _product_with_zeros(window[0], A))
            sizes = np.linalg.norm(window, axis=2)
            lags = exact_lags(unit_rows(np.array(window)), sizes)
            if lags is not None:
                return lags
        # Delays can leave no independent choice. A model, unlike data, can do without one.
        return _spanning_lags(A, C)

    def predictor(self, layout: Layout) -> np.ndarray:
        """Ψ with y(k) = Ψ [ξ(k); u(k)], or [A B] under state feedback.

        Where a long lag leaves a choice, it is the least in norm. It leaves out the samples that
        only late links call for, and a measured signal has a row of zeros.
        """
        if layout.is_shaped:
            return layout.through_filters(self.predictor(layout.unshaped))
        lags = None
        if layout.lags is not None:
            lags = [max(lag - layout.longest_delay, 0) for lag in layout.lags]
        input_lag = layout.lag - layout.longest_delay
        samples_only = Layout(layout.inputs, layout.outputs, lags, input_lag=input_lag)
        model = self
        if lags is not None and not layout.compute_delay:
            model = self.one_sample_ahead()
        psi = samples_only.moved(model._predictor(samples_only), layout)
        return np.pad(psi, ((0, layout.q), (0, 0)))

    def _predictor(self, layout: Layout) -> np.ndarray:
        """Ψ for a table that holds past inputs and past outputs, and nothing else."""
        if layout.lags is None:
            if not self.measures_state:
                raise DeclarationError("State feedback needs a model of y = x: leave `C` out.")
            return np.hstack([self.A, self.B])
        F, G = self._balanced()._window_maps(layout.lag)
        past_inputs = layout.m * layout.lag
        kept = layout.age[past_inputs:], layout.channel[past_inputs:] - layout.m

        # Solve F₀ = Ψ_y F, with the rows of F at unit size.
        sizes = np.linalg.norm(F[kept], axis=1)
        sizes[sizes == 0] = 1
        on_y = np.linalg.lstsq(F[kept].T / sizes, F[0].T, rcond=_RANK_CUTOFF)[0].T / sizes
        missed = np.linalg.norm(on_y @ F[kept] - F[0], axis=1)
        if np.any(missed > _PREDICTION_ERROR * np.linalg.norm(F[0], axis=1)):
            raise DeclarationError(
                f"The lags {list(layout.lags)} are too short for this model of {len(self.A)} "
                "states: those past samples do not determine y(k). It needs "
                f"{list(self.shortest_lags())}."
            )
        contribution = np.abs(on_y) * sizes
        on_y[contribution < _COEFFICIENT_ROUNDING * contribution.max(axis=1, keepdims=True)] = 0

        on_u = G[0] - on_y @ G[kept]
        on_u[abs(on_u) < _COEFFICIENT_ROUNDING * (abs(G[0]) + abs(on_y) @ abs(G[kept]))] = 0
        return np.hstack([on_u[:, :past_inputs], on_y, on_u[:, past_inputs:]])

    def _window_maps(self, lag: int) -> tuple[np.ndarray, np.ndarray]:
        """F and G in y(k − age) = F[age] x(k − ℓ) + G[age] [u(k − ℓ); …; u(k)]."""
        m = self.B.shape[1]
        F = np.zeros((lag + 1, *self.C.shape))
        G = np.zeros((lag + 1, len(self.C), m * (lag + 1)))
        on_state = self.C
        markov = [self.D]
        for age in range(lag, -1, -1):
            F[age] = on_state
            G[age, :, : m * len(markov)] = np.hstack(markov[::-1])
            markov.append(_product_with_zeros(on_state, self.B))
            on_state = _product_with_zeros(on_state, self.A)
        return F, G

    def _balanced(self) -> Model:
        """The dynamics in states of comparable units, so that rank decisions are fair."""
        A, scale = balanced_with_scale(self.A)
        return Model(A=A, B=self.B / scale[:, None], C=self.C * scale, D=self.D)


# Reading a model.


def read_model(
    A: Any,
    B: Any,
    C: Any,
    D: Any,
    process_cov: Any = None,
    sensor_cov: Any = None,
    load_cov: Any = None,
) -> Model:
    """Check a model given as numbers, sympy entries or Boolean patterns."""
    if C is None and D is not None:
        raise DeclarationError("`D` needs `C`. Without `C` the controller feeds back the state.")
    given = {"A": A, "B": B}
    if C is not None:
        given["C"] = C
    if D is not None:
        given["D"] = D
    exact = _sympy_matrices(given)
    model = _checked_matrices(given if exact is None else _generic_draw(exact))

    n, m = model.B.shape
    p = len(model.C)
    if process_cov is not None:
        process_cov = covariance("process_cov", process_cov, n, "states")
    if sensor_cov is not None:
        sensor_cov = covariance("sensor_cov", sensor_cov, p, "outputs")
    if load_cov is not None:
        load_cov = covariance("load_cov", load_cov, m, "inputs")
    declared = [cov for cov in (process_cov, sensor_cov, load_cov) if cov is not None]
    if declared and not any(cov.any() for cov in declared):
        raise DeclarationError(
            "`process_cov`, `sensor_cov` and `load_cov` declare no noise at all, so every gain "
            "would cost nothing. Give one of them a positive entry, or leave them out."
        )
    return replace(
        model,
        exact=None if exact is None else _with_default_C_and_D(exact, model),
        process_cov=process_cov,
        sensor_cov=sensor_cov,
        load_cov=load_cov,
    )


def _checked_matrices(given: dict[str, Any]) -> Model:
    """The ``given`` matrices as floats whose shapes agree. By default C = I and D = 0."""
    A = real_matrix("A", given["A"])
    B = real_array("B", given["B"])
    B = real_matrix("B", B[:, None] if B.ndim == 1 else B)
    C = real_matrix("C", given.get("C", np.eye(len(A))))
    D = real_array("D", given.get("D", 0))
    n = len(A)
    m = B.shape[1]
    p = len(C)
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
    return Model(A=A, B=B, C=C, D=D)


def _sympy_matrices(given: dict[str, Any]) -> dict[str, Any] | None:
    """The ``given`` matrices in sympy, if any is a Boolean pattern or has a sympy entry.

    Otherwise the result is ``None``, also for what is no matrix, which `_checked_matrices` refuses.
    """
    try:
        arrays = {name: np.asarray(value) for name, value in given.items()}
    except ValueError:
        return None
    if any(array.ndim > 2 or array.dtype.kind not in "biufO" for array in arrays.values()):
        return None
    if not any(array.dtype == bool or _has_sympy_entry(array) for array in arrays.values()):
        return None
    return {name: _sympy_matrix(name, array) for name, array in arrays.items()}


def _has_sympy_entry(array: np.ndarray) -> bool:
    return array.dtype == object and any(hasattr(entry, "free_symbols") for entry in array.flat)


def _sympy_matrix(name: str, array: np.ndarray) -> Any:
    """The matrix ``name`` in sympy, with a fresh symbol for each True of a pattern."""
    import sympy

    array = array[:, None] if name == "B" and array.ndim == 1 else np.atleast_2d(array)
    entries = array.astype(object)
    if array.dtype == bool:
        for (i, j), present in np.ndenumerate(array):
            entries[i, j] = sympy.Symbol(f"{name.lower()}_{i}_{j}") if present else 0
    try:
        return sympy.ImmutableMatrix(
            *entries.shape, [sympy.sympify(entry, strict=True) for entry in entries.flat]
        )
    except sympy.SympifyError as cause:
        raise DeclarationError(f"`{name}` takes numbers and sympy entries: {cause}") from None


def _generic_draw(exact: dict[str, Any]) -> dict[str, Any]:
    """The sympy matrices with a seeded random number near 1 for each symbol."""
    symbols: set[Any] = set()
    for matrix in exact.values():
        symbols |= matrix.free_symbols
    numbers = np.random.default_rng(0).uniform(0.5, 1.5, len(symbols))
    values = dict(zip(sorted(symbols, key=str), numbers, strict=True))
    return {name: matrix.xreplace(values).tolist() for name, matrix in exact.items()}


def _with_default_C_and_D(exact: dict[str, Any], model: Model) -> tuple[Any, ...]:
    """(A, B, C, D) in sympy, with C = I if it is missing, and D = 0 if it is missing or one 0."""
    import sympy

    C = exact.get("C")
    if C is None:
        C = sympy.ImmutableMatrix(sympy.eye(len(model.A)))
    D = exact.get("D")
    if D is None or D.shape != model.D.shape:
        D = sympy.ImmutableMatrix(sympy.zeros(*model.D.shape))
    return exact["A"], exact["B"], C, D


def _noise_root(cov: np.ndarray | None, size: int) -> np.ndarray:
    return np.zeros((size, 0)) if cov is None else semidefinite_root(cov)


# What the outputs see.


def _spanning_lags(A: np.ndarray, C: np.ndarray) -> tuple[int, ...]:
    """For each output, the age of its oldest sample that adds rank, with the newest taken first."""
    powers = [C]
    seen = Span(len(A))
    while seen.extend(unit_rows(powers[-1])).any():
        powers.append(_product_with_zeros(powers[-1], A))
    powers.pop()  # The last power added no rank.

    lags = [0] * len(C)
    seen = Span(len(A))
    for age, rows in enumerate(reversed(powers), start=1):
        for output, row in enumerate(unit_rows(rows)):
            if seen.add(row):
                lags[output] = age
    return tuple(lags)


def _unseen_marginal_states(A: np.ndarray, C: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the motions that neither decay, nor grow, nor show in y."""
    no_motions = np.zeros((len(A), 0))
    if _clearly_observable(A, C):
        return no_motions
    distance_to_circle = np.abs(np.abs(np.linalg.eigvals(A)) - 1)
    if np.all(distance_to_circle >= _MARGINAL_DISTANCE):
        return no_motions

    def is_marginal(real: float, imag: float) -> bool:
        return abs(np.hypot(real, imag) - 1) < _MARGINAL_DISTANCE

    # Z spans the marginal motions, and F is A on that span.
    F, Z, count = linalg.schur(A, sort=is_marginal)
    F = F[:count, :count]
    Z = Z[:, :count]
    observability = np.vstack([C @ Z @ np.linalg.matrix_power(F, k) for k in range(count + 1)])
    _, sizes, directions = np.linalg.svd(observability)
    seen_count = np.count_nonzero(sizes > _UNSEEN_OUTPUT)
    unseen = directions[seen_count:].T

    # A repeated mode can grow without bound, as a double integrator does. That is an instability.
    growth = np.abs(np.linalg.matrix_power(unseen.T @ F @ unseen, _GROWTH_STEPS)).max(initial=0)
    return Z @ unseen if growth < _BOUNDED_GROWTH else no_motions


def _clearly_observable(A: np.ndarray, C: np.ndarray) -> bool:
    """Whether every state shows clearly within three samples. It spares a large plant its poles."""
    CA = product(C, A)
    observability = np.vstack([C, CA, product(CA, A)])
    gramian = product(observability.T, observability)
    gramian.flat[:: len(A) + 1] -= _CLEARLY_SEEN * max(gramian.diagonal().max(), 1)
    _, cholesky_failed = linalg.lapack.dpotrf(gramian)
    return not cholesky_failed


def _observable_span(A: np.ndarray, C: np.ndarray) -> Span:
    """The span of C, CA, CA², …

    Each new direction is made orthogonal before A acts on it, and A is taken less its mean
    eigenvalue, so that fast sampling, with A near I, hides no state.
    """
    shifted = A - np.trace(A) / len(A) * np.eye(len(A))
    size = np.abs(shifted).max()
    if size == 0:
        size = 1
    seen = Span(len(A))
    new_rows = unit_rows(C)
    while len(new_rows):
        old_rank = seen.rank
        seen.extend(new_rows)
        new_rows = product(seen.basis[old_rank:], shifted) / size
    return seen


def _product_with_zeros(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A matrix product in which sums that cancel to rounding are exactly zero."""
    sums = product(left, right)
    return np.where(abs(sums) > _PRODUCT_ROUNDING * product(abs(left), abs(right)), sums, 0)
