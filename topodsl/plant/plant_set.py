"""The set of plants that a design must hold for.

The S-procedure's multiplier Π = Σ τₖΠₖ, by which an LMI holds for every plant of a set.

The first rows and columns of Π belong to the rows of the whitener T, and the last to the outputs.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from topodsl.numerics.bisection import bisect
from topodsl.plant.layout import Kind, Layout
from topodsl.plant.posterior import Plausible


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

    @classmethod
    def point(
        cls,
        layout: Layout,
        psi: np.ndarray,
        *assumptions: str,
        disturbance: np.ndarray | None = None,
    ) -> UncertaintySet:
        no_rows, no_forms = np.zeros((0, psi.shape[1])), np.zeros((0, len(psi), len(psi)))
        return cls(layout, psi, no_rows, no_forms, assumptions=assumptions, disturbance=disturbance)

    @property
    def multipliers(self) -> int:
        """How many scalar multipliers each robust LMI needs."""
        return len(self.forms) + len(self.samples)

    @cached_property
    def dynamics(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A and B of the centre, and the E through which Ψ, and so ΘT, enters ξ."""
        return self.layout.dynamics(self.centre)

    @cached_property
    def noise(self) -> np.ndarray:
        """How a white disturbance of unit covariance enters ξ: the E of the costs."""
        E = self.layout.shift[2]
        return E if self.disturbance is None else E @ self.disturbance

    def multiplier(self, weights: np.ndarray) -> np.ndarray:
        """Σ weightsₖ Πₖ, with the rows of T first and the outputs last."""
        total = np.tensordot(weights[: len(self.forms)], self.forms, axes=1)
        if len(self.samples):
            rest = weights[len(self.forms) :]
            total -= (self.samples.T * rest) @ self.samples
            outputs = np.arange(len(self.whitener), len(total))
            total[outputs, outputs] += self.radius**2 * rest.sum()
        return total

    def slacks(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[Θ I] Π [Θ I]ᵀ for each form, and radius² − ‖d(k)‖² for each sample."""
        frame = np.hstack([theta, np.eye(len(theta))])
        errors = self.samples.reshape(-1, frame.shape[1]) @ frame.T
        return frame @ self.forms @ frame.T, self.radius**2 - np.sum(errors**2, axis=1)

    def admits(self, theta: np.ndarray, tolerance: float = 0.0) -> bool:
        """Whether centre + ΘT is a member, with a tolerance relative to each bound."""
        forms, samples = self.slacks(theta)
        size = np.sqrt(np.abs(np.einsum("kii->ki", self.forms)[:, len(self.whitener) :]))
        size[size == 0] = 1
        lowest = np.linalg.eigvalsh(forms / size[:, :, None] / size[:, None, :])
        return bool(np.all(lowest >= -tolerance) and np.all(samples >= -tolerance * self.radius**2))

    def contains(self, psi: np.ndarray) -> bool:
        """Whether the predictor Ψ is a member, to rounding."""
        if not self.multipliers:
            return bool(np.allclose(psi, self.centre, rtol=1e-6, atol=1e-8 * np.abs(psi).max()))
        size = np.linalg.norm(self.whitener, axis=0)
        error, free = psi - self.centre, size > 0
        if np.any(np.abs(error[:, ~free]) > 1e-8 * np.abs(psi).max()):
            return False
        T, error = self.whitener[:, free] / size[free], error[:, free] / size[free]
        return self.admits(np.linalg.lstsq(T.T, error.T, rcond=0)[0].T, 1e-9)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """A random Ψ on the edge of the set, or under `Posterior` a plausible one."""
        if self.plausible is not None:
            legacy = np.random.RandomState(rng.integers(2**32))
            return self.plausible.draw(self.centre, np.eye(len(self.centre)), legacy, 1)[0][0]
        if not self.multipliers:
            return self.centre
        rows = len(self.whitener)
        direction = np.linalg.qr(rng.standard_normal((rows, len(self.centre))))[0].T
        direction = np.vstack([direction, np.zeros((len(self.centre) - len(direction), rows))])
        if len(self.forms):
            values, vectors = np.linalg.eigh(self.forms[0, rows:, rows:])
            direction = vectors * np.sqrt(np.abs(values)) @ vectors.T @ direction
        inside, outside = 0.0, 1.0
        while outside < 1e30 and self.admits(outside * direction):
            inside, outside = outside, 2 * outside
        inside, _ = bisect(lambda t: self.admits(t * direction), inside, outside, 1e-14 * outside)
        return self.centre + inside * direction @ self.whitener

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

    def beside(self, controller: Layout) -> UncertaintySet:
        """The same plants, which are predictors on past samples, beside a ``controller``'s states.

        Samples that the predictor needs and the controller lacks become hidden states. A fit with
        a posterior, which may be long, takes fewer of them in observer form: a term that is s
        samples older than the controller's memory enters the s-th of a chain of hidden states,
        and moves up by one in each sample until it reaches the output.
        """
        own, rows = self.layout, len(self.centre)
        if controller == own:
            return self if controller.dt == own.dt else replace(self, layout=controller)
        held = np.bincount(controller.channel[: controller.recorded], minlength=own.m + rows)
        sample = own.kind < Kind.INTEGRATOR
        waits = np.zeros(own.size + own.m, dtype=int)
        if self.plausible is not None and held[own.channel[sample]].all():
            waits[: own.size][sample] = (own.depth[sample] + 1 - held[own.channel[sample]]).clip(0)
            layout = controller.with_hidden(rows * int(waits.max()))
        else:
            layout = controller.with_samples_of(own)
        # The column of a term that waits is that of its signal's oldest sample.
        places = own.places(layout)
        oldest = np.flatnonzero(np.append(sample, [False] * own.m) & (waits > 0))
        if oldest.size:
            last = (
                controller.depth == np.append(held, [0] * controller.size)[controller.channel] - 1
            )
            column = dict(zip(controller.channel[last], np.flatnonzero(last), strict=True))
            places[oldest] = [column[channel] for channel in own.channel[oldest]]
        places = np.append(places, layout.size + np.arange(own.m))

        centre = np.zeros((layout.rows, layout.size + layout.m))
        centre[np.arange(rows)[:, None] + rows * waits, places] = self.centre
        chain = np.arange(layout.plant_states)
        centre[chain, layout.visible + chain] = 1
        whitener = np.zeros((len(self.whitener), centre.shape[1]))
        whitener[:, places] = self.whitener
        disturbance, forms = self.disturbance, self.forms
        if len(chain):
            disturbance = np.eye(rows) if disturbance is None else disturbance
            disturbance = np.pad(disturbance, ((0, len(chain)), (0, 0)))
            forms = np.zeros((0, layout.rows, layout.rows))
        plausible = self.plausible and self.plausible.placed(places, rows * waits)
        placed = replace(self, layout=layout, centre=centre, whitener=whitener, forms=forms)
        return replace(placed, disturbance=disturbance, plausible=plausible)

    def shortened(self) -> UncertaintySet:
        """For a long fit, what least squares on the controller's samples alone would have given."""
        assert self.plausible is not None and self.disturbance is not None
        layout, seen = self.layout.controller, np.arange(self.layout.size) < self.layout.visible
        rows, kept = layout.rows, np.append(seen, [True] * layout.m)
        centre, missed = self.centre[:rows].copy(), np.zeros(rows)
        for fit in self.plausible.fits:
            psi, missed[fit.rows] = fit.shortened(self.centre[fit.entries])
            centre[fit.rows[:, None], fit.columns[fit.offsets == 0]] = psi
        disturbance = self.disturbance[:rows]
        if self.plausible.own_disturbance:
            disturbance = np.hstack([disturbance, np.diag(np.sqrt(missed))])
        claim = f"The plant is its fit of lag {layout.lag}."
        return UncertaintySet.point(layout, centre[:, kept], claim, disturbance=disturbance)

    def assuming(self, *claims: str) -> UncertaintySet:
        """The same plants, with further assumptions."""
        return replace(self, assumptions=(*self.assumptions, *claims)) if claims else self


def multiplier_blocks(
    plant_set: UncertaintySet, tau: np.ndarray, U: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """UΠ₂₂Uᵀ, UΠ₂₁ and −Π₁₁, for an uncertainty that enters as UΘ."""
    rows = len(plant_set.whitener)
    if not plant_set.multipliers:
        return np.zeros((len(U), len(U))), np.zeros((len(U), rows)), np.eye(rows)
    Pi = plant_set.multiplier(tau)
    return U @ Pi[rows:, rows:] @ U.T, U @ Pi[rows:, :rows], -Pi[:rows, :rows]


def multiplier_terms(plant_set: UncertaintySet, V: np.ndarray, U: np.ndarray) -> np.ndarray:
    """[V U] Πₖ [V U]ᵀ for each k, stacked."""
    frame = np.hstack([V, U])
    v = plant_set.samples.reshape(-1, frame.shape[1]) @ frame.T
    balls = plant_set.radius**2 * U @ U.T - v[:, :, None] * v[:, None]
    return np.concatenate([frame @ plant_set.forms @ frame.T, balls])


def multiplier_prices(
    plant_set: UncertaintySet, V: np.ndarray, U: np.ndarray, P: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The inner product of P with each of the `multiplier_terms`.

    Each product is a difference of two terms. The second result is the sum of their magnitudes,
    which tells whether a product is small only by comparison.
    """
    frame, rows = np.hstack([V, U]), V.shape[1]
    M = frame.T @ P @ frame
    terms = plant_set.forms * M
    price, room = terms.sum(axis=(1, 2)), terms[:, rows:, rows:].sum(axis=(1, 2))
    if len(plant_set.samples):
        ball = np.full(len(plant_set.samples), plant_set.radius**2 * np.trace(M[rows:, rows:]))
        used = np.einsum("ij,ij->i", plant_set.samples @ M, plant_set.samples)
        price, room = np.append(price, ball - used), np.append(room, ball)
    return price, np.abs(room) + np.abs(room - price)


def first_multipliers(plant_set: UncertaintySet, U: np.ndarray) -> np.ndarray:
    """A first guess at τ: near 1 for the tightest description of the set, and else small."""
    if not plant_set.multipliers:
        return np.zeros(0)
    rows, count, forms = len(plant_set.whitener), len(plant_set.samples), list(plant_set.forms)
    each = rows / max(count, 1)
    if count:
        forms.append(plant_set.multiplier(np.append(np.zeros(len(forms)), np.full(count, each))))
    spread = [np.vdot(U.T @ U, form[rows:, rows:]) for form in forms]
    tight = np.array([-np.trace(form[:rows, :rows]) for form in forms])
    tight = tight / np.maximum(spread, 1e-12 * tight + 1e-300)
    tau = np.maximum(tight / tight.max(), 1e-4) ** 2
    return np.append(tau[:-1], np.full(count, tau[-1] * each)) if count else tau
