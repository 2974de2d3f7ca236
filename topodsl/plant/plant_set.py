"""The set of plants that a design must hold for, and the multipliers that describe it.

A plant is a predictor Ψ = centre + ΘT. The set holds every Θ with

    [Θ I] Πₖ [Θ I]ᵀ ⪰ 0    for each k.

By the S-procedure, an LMI holds for all those plants if it holds with one multiplier Π = Σ τₖΠₖ for
some τ ≥ 0. The first rows and columns of Π belong to the rows of the whitener T, and the last to
the rows of Ψ, which gives it the blocks [Π₁₁ Π₁₂; Π₂₁ Π₂₂].

`UncertaintySet` holds the set. The functions after it give the forms in which LMIs use Π.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from topodsl.numerics.bisection import bisect
from topodsl.plant.layout import Dynamics, Layout, is_sample
from topodsl.plant.model import NoiseRoots
from topodsl.plant.posterior import Plausible

MEMBER_TOLERANCE = 1e-9
"""A plant that misses each bound by at most this share of it is a member, to rounding."""

_EQUAL_SHARE_OF_ENTRY = 1e-6
"""A plant is the one plant of a set if each coefficient is within this share of that plant's."""

_EQUAL_SHARE_OF_LARGEST = 1e-8
"""A difference below this share of a plant's largest coefficient is rounding."""

_FARTHEST_EDGE = 1e30
"""The search for the edge of a set stops here, because a set may be unbounded."""

_EDGE_PRECISION = 1e-14
"""A drawn plant lies within about this share of its distance from the edge of the set."""

_LEAST_TIGHTNESS = 1e-4
"""A first guess at τ takes each bound to be at least this share as tight as the tightest, so that
no multiplier starts at zero."""


@dataclass(frozen=True, eq=False)
class UncertaintySet:
    """Every Ψ = centre + ΘT with [Θ I] Π [Θ I]ᵀ ⪰ 0 for each multiplier Π.

    T, the ``whitener``, makes the data's ellipsoid a ball in Θ, which keeps the LMIs well
    conditioned however ill conditioned ZZᵀ is. The multipliers are the ``forms``, then
    diag(0, radius²·I) − vvᵀ for each row v of ``samples``. The centre is a member. A single plant
    has no multiplier, and a T with no rows.

    ``disturbance`` is a root of the covariance of d in the costs, with a row for each row of Ψ. It
    may have any rank, and ``None`` stands for I.

    Under `Posterior` the set is the fit alone, and ``plausible`` says how plants scatter around it.

    If ``disturbance`` comes from a model's own noise, ``model_noise`` holds that as declared.

    On a shaped table, Ψ and T act on the commands, and ``source`` is the set that they came from.
    """

    layout: Layout
    centre: np.ndarray
    whitener: np.ndarray
    forms: np.ndarray
    samples: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    radius: float = 0.0
    assumptions: tuple[str, ...] = ()
    disturbance: np.ndarray | None = None
    plausible: Plausible | None = None
    model_noise: NoiseRoots | None = None
    source: UncertaintySet | None = None

    @classmethod
    def point(
        cls,
        layout: Layout,
        psi: np.ndarray,
        *assumptions: str,
        disturbance: np.ndarray | None = None,
    ) -> UncertaintySet:
        """The set that holds the one plant Ψ."""
        rows, columns = psi.shape
        return cls(
            layout=layout,
            centre=psi,
            whitener=np.zeros((0, columns)),
            forms=np.zeros((0, rows, rows)),
            assumptions=assumptions,
            disturbance=disturbance,
        )

    @property
    def multipliers(self) -> int:
        """How many scalar multipliers each robust LMI needs."""
        return len(self.forms) + len(self.samples)

    @cached_property
    def dynamics(self) -> Dynamics:
        """A and B of the centre, and the E through which Ψ, and so ΘT, enters ξ."""
        return self.layout.dynamics(self.centre)

    @cached_property
    def noise(self) -> np.ndarray:
        """How a white disturbance of unit covariance enters ξ: the E of the costs."""
        E = self.layout.shift.E
        return E if self.disturbance is None else E @ self.disturbance

    def multiplier(self, weights: np.ndarray) -> np.ndarray:
        """Σ weightsₖ Πₖ, with the rows of T first and the outputs last."""
        total = np.tensordot(weights[: len(self.forms)], self.forms, axes=1)
        if len(self.samples):
            sample_weights = weights[len(self.forms) :]
            total -= (self.samples.T * sample_weights) @ self.samples
            outputs = np.arange(len(self.whitener), len(total))
            total[outputs, outputs] += self.radius**2 * sample_weights.sum()
        return total

    def slacks(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[Θ I] Π [Θ I]ᵀ for each form, and radius² − ‖d(k)‖² for each sample."""
        frame = np.hstack([theta, np.eye(len(theta))])
        errors = self.samples.reshape(-1, frame.shape[1]) @ frame.T
        return frame @ self.forms @ frame.T, self.radius**2 - np.sum(errors**2, axis=1)

    def admits(self, theta: np.ndarray, tolerance: float = 0.0) -> bool:
        """Whether centre + ΘT is a member, with a tolerance relative to each bound."""
        form_slacks, sample_slacks = self.slacks(theta)
        # The diagonal of a form's Π₂₂ gives the size of its bound on each output.
        diagonals = np.einsum("kii->ki", self.forms)
        sizes = np.sqrt(np.abs(diagonals[:, len(self.whitener) :]))
        sizes[sizes == 0] = 1
        eigenvalues = np.linalg.eigvalsh(form_slacks / sizes[:, :, None] / sizes[:, None, :])
        if not np.all(eigenvalues >= -tolerance):
            return False
        return bool(np.all(sample_slacks >= -tolerance * self.radius**2))

    def contains(self, psi: np.ndarray) -> bool:
        """Whether the predictor Ψ is a member, to rounding."""
        rounding = _EQUAL_SHARE_OF_LARGEST * np.abs(psi).max()
        if not self.multipliers:
            return bool(np.allclose(psi, self.centre, rtol=_EQUAL_SHARE_OF_ENTRY, atol=rounding))
        # Where T has a column of zeros, every member has the centre's coefficients.
        sizes = np.linalg.norm(self.whitener, axis=0)
        uncertain = sizes > 0
        error = psi - self.centre
        if np.any(np.abs(error[:, ~uncertain]) > rounding):
            return False
        # Solve ΘT = error, with the columns of T at unit size.
        T = self.whitener[:, uncertain] / sizes[uncertain]
        error = error[:, uncertain] / sizes[uncertain]
        theta = np.linalg.lstsq(T.T, error.T, rcond=0)[0].T
        return self.admits(theta, MEMBER_TOLERANCE)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """A random Ψ on the edge of the set, or under `Posterior` a plausible one."""
        if self.plausible is not None:
            legacy_rng = np.random.RandomState(rng.integers(2**32))
            drawn, _ = self.plausible.draw(self.centre, np.eye(len(self.centre)), legacy_rng, 1)
            return drawn[0]
        if not self.multipliers:
            return self.centre
        direction = self._random_direction(rng)
        return self.centre + self._distance_to_edge(direction) * direction @ self.whitener

    def _random_direction(self, rng: np.random.Generator) -> np.ndarray:
        """A Θ with orthonormal rows, as many as can be, times the first form's Π₂₂^½."""
        rows = len(self.whitener)
        direction = np.linalg.qr(rng.standard_normal((rows, len(self.centre))))[0].T
        direction = np.vstack([direction, np.zeros((len(self.centre) - len(direction), rows))])
        if not len(self.forms):
            return direction
        values, vectors = np.linalg.eigh(self.forms[0, rows:, rows:])
        square_root = vectors * np.sqrt(np.abs(values)) @ vectors.T
        return square_root @ direction

    def _distance_to_edge(self, direction: np.ndarray) -> float:
        """The largest t for which the set admits Θ = t·``direction``."""
        inside = 0.0
        outside = 1.0
        while outside < _FARTHEST_EDGE and self.admits(outside * direction):
            inside = outside
            outside *= 2
        width = _EDGE_PRECISION * outside
        inside, _ = bisect(lambda t: self.admits(t * direction), inside, outside, width)
        return inside

    def recentred(self, theta: np.ndarray) -> UncertaintySet:
        """The same set, described from centre + ΘT."""
        rows = len(self.whitener)
        move = np.eye(rows + len(self.centre))
        move[rows:, :rows] = theta
        return replace(
            self,
            centre=self.centre + theta @ self.whitener,
            forms=move @ self.forms @ move.T,
            samples=self.samples.reshape(-1, len(move)) @ move.T,
        )

    def shaped(self) -> UncertaintySet:
        """The same plants behind the filters that the table names, and with its weights' states."""
        layout = self.layout.shaped
        if layout is self.layout:
            return self
        return replace(
            self,
            layout=layout,
            centre=layout.through_filters(self.centre),
            whitener=layout.through_filters(self.whitener),
            plausible=None if self.plausible is None else replace(self.plausible, shaped=layout),
            source=self,
        )

    @cached_property
    def unshaped(self) -> UncertaintySet:
        """The same plants with no filter and no weight. Their input is the plant's own."""
        layout = self.layout
        source = self.source
        if source is None:
            return self
        # The centre may have been replaced since the set was shaped, as it is by a drawn plant.
        change = layout.on_plant_inputs(self.centre - layout.through_filters(source.centre))
        return replace(
            self,
            layout=layout.unshaped,
            centre=source.centre + layout.moved(change, source.layout),
            whitener=source.whitener,
            plausible=None if self.plausible is None else source.plausible,
            source=None,
        )

    def beside(self, controller: Layout) -> UncertaintySet:
        """The same plants, which are predictors on past samples, beside a ``controller``'s states.

        The result is shaped by that controller's filters and weights.
        """
        return self._beside(controller).shaped()

    def _beside(self, controller: Layout) -> UncertaintySet:
        """`beside`, before it is shaped.

        Samples that the predictor needs and the controller lacks become hidden states. A fit with
        a posterior, which may be long, takes fewer of them in observer form: a term that is s
        samples older than the controller's memory enters the s-th of a chain of hidden states,
        and moves up by one in each sample until it reaches the output.
        """
        if controller == self.layout:
            return self if controller.dt == self.layout.dt else replace(self, layout=controller)
        rows = len(self.centre)
        held = np.bincount(
            controller.channel[: controller.recorded], minlength=self.layout.m + rows
        )
        sample = is_sample(self.layout.kind)
        channels = self.layout.channel[sample]

        # For each column of Ψ, by how many samples its term is older than the controller's memory.
        waits = np.zeros(self.layout.size + self.layout.m, dtype=int)
        if self.plausible is not None and held[channels].all():
            waits[np.flatnonzero(sample)] = (self.layout.depth[sample] + 1 - held[channels]).clip(0)
            layout = controller.with_hidden(rows * int(waits.max()))
        else:
            layout = controller.with_samples_of(self.layout)

        # A term that waits is taken from the oldest sample that the controller holds of its signal.
        places = self.layout.places(layout)
        waiting = np.flatnonzero(waits > 0)
        if waiting.size:
            oldest = _oldest_entries(controller, held)
            places[waiting] = [oldest[channel] for channel in self.layout.channel[waiting]]
        places = np.append(places, layout.size + np.arange(self.layout.m))
        return self._placed(layout, places, offsets=rows * waits)

    def _placed(self, layout: Layout, places: np.ndarray, offsets: np.ndarray) -> UncertaintySet:
        """The set on another table: each column of Ψ goes to its place, and down by its offset."""
        rows = len(self.centre)
        centre = np.zeros((layout.rows, layout.size + layout.m))
        centre[np.arange(rows)[:, None] + offsets, places] = self.centre
        whitener = np.zeros((len(self.whitener), centre.shape[1]))
        whitener[:, places] = self.whitener

        # Hidden state i adds to row i of Ψ, which is an output or the state one link up the chain.
        chain = np.arange(layout.plant_states)
        centre[chain, layout.visible + chain] = 1
        disturbance = self.disturbance
        forms = self.forms
        if len(chain):  # No noise drives the chain.
            disturbance = np.eye(rows) if disturbance is None else disturbance
            disturbance = np.pad(disturbance, ((0, len(chain)), (0, 0)))
            forms = np.zeros((0, layout.rows, layout.rows))
        return replace(
            self,
            layout=layout,
            centre=centre,
            whitener=whitener,
            forms=forms,
            disturbance=disturbance,
            plausible=None if self.plausible is None else self.plausible.placed(places, offsets),
        )

    def shortened(self) -> UncertaintySet:
        """For a long fit, what least squares on the controller's samples alone would have given."""
        assert self.plausible is not None and self.disturbance is not None
        layout = self.layout.controller
        centre = self.centre[: layout.rows].copy()
        added_variance = np.zeros(layout.rows)
        for fit in self.plausible.fits:
            psi, variance = fit.shortened(self.centre[fit.entries])
            centre[fit.rows[:, None], fit.columns[fit.offsets == 0]] = psi
            added_variance[fit.rows] = variance
        disturbance = self.disturbance[: layout.rows]
        if self.plausible.own_disturbance:
            disturbance = np.hstack([disturbance, np.diag(np.sqrt(added_variance))])
        is_visible = np.arange(self.layout.size) < self.layout.visible
        kept_columns = np.append(is_visible, [True] * layout.m)
        claim = f"The plant is its fit of lag {layout.lag}."
        return UncertaintySet.point(layout, centre[:, kept_columns], claim, disturbance=disturbance)

    def assuming(self, *claims: str) -> UncertaintySet:
        """The same plants, with further assumptions."""
        return replace(self, assumptions=(*self.assumptions, *claims)) if claims else self


def _oldest_entries(controller: Layout, held: np.ndarray) -> dict[int, int]:
    """By channel, the entry of ξ that is its oldest sample. ``held`` counts each one's samples."""
    return {
        controller.channel[entry]: entry
        for entry in range(controller.recorded)
        if controller.depth[entry] == held[controller.channel[entry]] - 1
    }


class MultiplierBlocks(NamedTuple):
    """The blocks of a multiplier Π, for an uncertainty that enters as UΘ."""

    spread: np.ndarray
    """UΠ₂₂Uᵀ."""
    cross: np.ndarray
    """UΠ₂₁."""
    ball: np.ndarray
    """−Π₁₁."""


def multiplier_blocks(
    plant_set: UncertaintySet, tau: np.ndarray, U: np.ndarray
) -> MultiplierBlocks:
    """The blocks of Π = Σ τₖΠₖ, for an uncertainty that enters as UΘ."""
    rows = len(plant_set.whitener)
    if not plant_set.multipliers:
        return MultiplierBlocks(
            spread=np.zeros((len(U), len(U))), cross=np.zeros((len(U), rows)), ball=np.eye(rows)
        )
    Pi = plant_set.multiplier(tau)
    return MultiplierBlocks(
        spread=U @ Pi[rows:, rows:] @ U.T, cross=U @ Pi[rows:, :rows], ball=-Pi[:rows, :rows]
    )


def multiplier_terms(plant_set: UncertaintySet, V: np.ndarray, U: np.ndarray) -> np.ndarray:
    """[V U] Πₖ [V U]ᵀ for each k, stacked."""
    frame = np.hstack([V, U])
    v = plant_set.samples.reshape(-1, frame.shape[1]) @ frame.T
    sample_terms = plant_set.radius**2 * U @ U.T - v[:, :, None] * v[:, None]
    return np.concatenate([frame @ plant_set.forms @ frame.T, sample_terms])


def multiplier_prices(
    plant_set: UncertaintySet, V: np.ndarray, U: np.ndarray, P: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The inner product of P with each of the `multiplier_terms`.

    Each product is a difference of two terms: what the bound allows, and what is used of it. The
    second result is the sum of their magnitudes, against which a product is small or not.
    """
    rows = V.shape[1]
    frame = np.hstack([V, U])
    M = frame.T @ P @ frame
    terms = plant_set.forms * M
    prices = terms.sum(axis=(1, 2))
    allowed = terms[:, rows:, rows:].sum(axis=(1, 2))
    samples = plant_set.samples
    if len(samples):
        allowed_by_samples = np.full(len(samples), plant_set.radius**2 * np.trace(M[rows:, rows:]))
        used_by_samples = np.einsum("ij,ij->i", samples @ M, samples)
        prices = np.append(prices, allowed_by_samples - used_by_samples)
        allowed = np.append(allowed, allowed_by_samples)
    return prices, np.abs(allowed) + np.abs(allowed - prices)


def first_multipliers(plant_set: UncertaintySet, U: np.ndarray) -> np.ndarray:
    """A first guess at τ: near 1 for the tightest description of the set, and else small."""
    if not plant_set.multipliers:
        return np.zeros(0)
    rows = len(plant_set.whitener)
    samples = len(plant_set.samples)
    forms = list(plant_set.forms)
    # The samples share one weight, so together they count as one more form.
    sample_weight = rows / max(samples, 1)
    if samples:
        weights = np.append(np.zeros(len(forms)), np.full(samples, sample_weight))
        forms.append(plant_set.multiplier(weights))

    # A form is tight if its curvature in Θ is large against the spread that it allows.
    spread = [np.vdot(U.T @ U, form[rows:, rows:]) for form in forms]
    curvature = np.array([-np.trace(form[:rows, :rows]) for form in forms])
    least_spread = 1e-12 * curvature + 1e-300  # A bound of zero allows none.
    tightness = curvature / np.maximum(spread, least_spread)
    tau = np.maximum(tightness / tightness.max(), _LEAST_TIGHTNESS) ** 2
    if not samples:
        return tau
    return np.append(tau[:-1], np.full(samples, tau[-1] * sample_weight))
