"""Everything needed to check a gain again, with no solver.

A `Certificate` holds a set of plants, the Lyapunov matrix X, and a `Claim` for each constraint.
`Certificate.check` tests a gain K on the links δ in four steps.

1. K has the shape that the state table gives it, and finite entries.
2. K is exactly zero wherever an input would use a signal that no link brings to its agent.
3. If a gain subspace was declared, K equals its projection on that subspace, up to rounding.
4. Each constraint's ``verify`` method accepts its `Proof`. Most of them check a Lyapunov inequality

       X ≻ 0,    (A + BK) X (A + BK)ᵀ ≺ R    for every plant of the set,

   where R depends on the constraint. The module `proof` says how. If the constraint's class is
   unknown, as it can be in a saved design, a `Snapshot` of its LMIs at K is checked in its place.

These steps cannot notice that a claim is missing. So `Certificate.covers` also tests that

    trace((Ce + De K) Σ (Ce + De K)ᵀ) ≤ the sum of the claimed costs,

where Σ = (A + BK) Σ (A + BK)ᵀ + EEᵀ is the covariance of ξ at the centre of the set. If links lose
messages, the left side is the mean over the losses, which must be finite.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from topodsl.analysis.lossy_loop import mean_cost
from topodsl.analysis.promise import Promise
from topodsl.analysis.proof import Proof, positive_definite
from topodsl.console import printable
from topodsl.errors import ExtensionError
from topodsl.plant.plant_set import UncertaintySet

SLACK_TOLERANCE = 1e-7
"""A linear row of a `Snapshot` may be violated by this share of the size of its terms."""

SUBSPACE_TOLERANCE = 1e-12
"""A gain may be off its subspace by this share of its largest entry, which allows for rounding."""

COST_TOLERANCE = 1e-3
"""The H2 cost at the centre of the set may exceed the sum of the claimed costs by this share."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A constraint's LMIs and rows, evaluated at the gain ``K``.

    They can be checked where the constraint's class is unknown, as in a saved design.
    """

    K: np.ndarray
    matrices: tuple[np.ndarray, ...]
    slacks: np.ndarray
    """The slacks of the linear rows, each relative to the size of its terms."""
    delta: np.ndarray | None = None
    """The links, if the constraint depends on them."""

    @property
    def holds(self) -> bool:
        """Whether every LMI is positive definite, and no linear row is violated."""
        if not all(positive_definite(matrix) for matrix in self.matrices):
            return False
        return bool(np.all(self.slacks >= -SLACK_TOLERANCE))

    def verify(self, proof: Proof) -> bool:
        """Whether the snapshot was taken at the proof's gain and links, and holds there."""
        same_links = self.delta is None or np.array_equal(proof.delta, self.delta)
        return same_links and np.array_equal(proof.K, self.K) and self.holds


@dataclass(frozen=True, eq=False)
class Claim:
    """One constraint, or its `Snapshot`, with the values that its ``verify`` method needs."""

    name: str
    constraint: Any
    values: Mapping[str, np.ndarray] = field(default_factory=dict)
    cost: float = 0.0
    snapshot: Snapshot | None = field(default=None, compare=False)
    """What stands for the constraint in a file that cannot name its class."""


@dataclass(frozen=True)
class Verification:
    """The outcome of each check by name. It is true if all passed."""

    checks: Mapping[str, bool]

    @classmethod
    def of(cls, outcomes: Iterable[tuple[str, bool]]) -> Verification:
        """Collect checks. A name passes only if every check of that name did."""
        checks: dict[str, bool] = {}
        for name, passed in outcomes:
            checks[name] = checks.get(name, True) and bool(passed)
        return cls(checks)

    def __bool__(self) -> bool:
        return all(self.checks.values())

    @property
    def failed(self) -> list[str]:
        """The names of the checks that did not pass."""
        return [name for name, passed in self.checks.items() if not passed]

    def __repr__(self) -> str:
        if self:
            return printable(f"verified: {', '.join(self.checks)}")
        return printable(f"NOT verified, failed: {', '.join(self.failed)}")


@dataclass(frozen=True, eq=False)
class Certificate:
    """The uncertainty set, the Lyapunov matrix X of `Stabilize`, and a claim per constraint.

    ``basis`` spans the gain subspace, if one was declared. Each of the ``scenarios`` has a
    certificate of its own. Under `Posterior`, ``promise`` says how the gain was checked on drawn
    plants, and ``promised_cost`` is what most of them keep.
    """

    uncertainty: UncertaintySet
    X: np.ndarray
    claims: tuple[Claim, ...]
    basis: np.ndarray | None = None
    scenarios: tuple[Certificate, ...] = ()
    promise: Promise | None = None
    promised_cost: float | None = None

    @property
    def operating_points(self) -> tuple[Certificate, ...]:
        """The certificate of each operating point by itself, the main plant's first."""
        if not self.scenarios:
            return (self,)
        return (replace(self, scenarios=()), *self.scenarios)

    @property
    def operating_point_costs(self) -> tuple[float, ...]:
        """The cost at each operating point: promised under `Posterior`, and else certified."""
        return tuple(
            point.cost if point.promised_cost is None else point.promised_cost
            for point in self.operating_points
        )

    # Programs that were written for release 0.3.0 know these two by other names.
    loops = operating_points
    loop_costs = operating_point_costs

    @property
    def cost(self) -> float:
        """The certified control cost, as a mean over the operating points."""
        points = (self, *self.scenarios)
        total = sum(claim.cost for point in points for claim in point.claims)
        return float(total) / len(points)

    def assumptions_on(self, delta: np.ndarray) -> tuple[str, ...]:
        """What the main operating point's claims rest on with the links δ, in sentences."""
        return (*self.uncertainty.assumptions, *_scope_of_loss(self.uncertainty, delta))

    def covers(self, K: np.ndarray, Ce: np.ndarray, De: np.ndarray) -> bool:
        """Whether the claimed costs add up to the H2 cost of K on the centre of the set, or more.

        This fails if the claim of an H2 term, or of lost messages, has been taken out.
        """
        claimed = sum(max(claim.cost, 0) for claim in self.claims)
        h2_cost = mean_cost(self.uncertainty, K, np.hstack([Ce, De]))
        return h2_cost <= claimed * (1 + COST_TOLERANCE)

    def check(self, K: np.ndarray, delta: np.ndarray) -> Verification:
        """Check K, on the links δ, against every plant of the main operating point's set."""
        pattern = self.uncertainty.layout.pattern(delta)
        if K.shape != pattern.shape or not np.all(np.isfinite(K)):
            return Verification({"a finite gain of the right shape": False})
        outcomes = [("exact zeros", not K[~pattern].any())]
        if self.basis is not None:
            distance = np.abs(K - project_gain(K, self.basis)).max()
            outcomes.append(("gain subspace", distance <= SUBSPACE_TOLERANCE * np.abs(K).max()))
        for claim in self.claims:
            proof = Proof(
                K=K,
                delta=delta,
                X=self.X,
                values=claim.values,
                cost=claim.cost,
                uncertainty=self.uncertainty,
            )
            outcomes.append((claim.name, _verdict(claim, proof)))
        return Verification.of(outcomes)


def project_gain(K: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The nearest gain in the span of ``basis``. Entries that the basis ties are exactly equal."""
    columns = basis.reshape(len(basis), -1).T
    weights = np.linalg.lstsq(columns, K.ravel(), rcond=None)[0]
    return np.sum(weights[:, None, None] * basis, axis=0)


def _scope_of_loss(plant_set: UncertaintySet, delta: np.ndarray) -> list[str]:
    """What holds under lost messages, if any of the links δ loses some."""
    loss = plant_set.layout.loss
    if loss is None or not loss[delta].any():
        return []
    least = loss[delta].min()
    most = loss[delta].max()
    share = f"{most:g}" if least == most else f"{least:g} to {most:g}, as declared"
    sentences = [
        f"Each link loses each message independently with probability {share}, and the agents "
        'run with on_missing="hold".',
        "Stability in the mean square, the H2 cost and the limits on variances hold at that loss, "
        "and at none. Any other constraint or cost, the poles and the margins are those of the "
        "loop that loses nothing.",
    ]
    if plant_set.multipliers:
        sentences.append(
            "Lost messages are checked on the centre of the set alone. The other plants of the set "
            "are certified for links that lose nothing."
        )
    if plant_set.plausible is not None:
        sentences.append(
            "The promise covers stability in the mean square and the mean cost over the losses, on "
            "each drawn plant."
        )
    return sentences


def _verdict(claim: Claim, proof: Proof) -> bool:
    """What the constraint's ``verify`` says. It may be a user's, so a fault in it is named."""
    try:
        verdict = claim.constraint.verify(proof)
    except MemoryError:
        raise
    except Exception as error:
        raise ExtensionError(f"{claim.name}.verify raised {error!r}.") from error
    if not isinstance(verdict, bool | np.bool_):
        raise ExtensionError(f"{claim.name}.verify must return True or False; got {verdict!r}.")
    return bool(verdict)
