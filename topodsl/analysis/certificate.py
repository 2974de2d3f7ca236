"""Everything needed to check a gain again, with no solver."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from topodsl.analysis.promise import Promise
from topodsl.analysis.proof import Proof, positive_definite
from topodsl.console import printable
from topodsl.errors import ExtensionError
from topodsl.numerics.lyapunov import stationary_cost
from topodsl.plant.plant_set import UncertaintySet


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A constraint's LMIs and rows, evaluated at the gain ``K``.

    They can be checked where the constraint's class is unknown, as in a saved design.
    """

    K: np.ndarray
    matrices: tuple[np.ndarray, ...]
    slacks: np.ndarray
    """Of the linear rows, each relative to the size of its terms."""
    delta: np.ndarray | None = None
    """The links, if the constraint depends on them."""

    @property
    def holds(self) -> bool:
        return all(map(positive_definite, self.matrices)) and bool(np.all(self.slacks >= -1e-7))

    def verify(self, proof: Proof) -> bool:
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
        for name, held in outcomes:
            checks[name] = checks.get(name, True) and bool(held)
        return cls(checks)

    def __bool__(self) -> bool:
        return all(self.checks.values())

    @property
    def failed(self) -> list[str]:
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
        """The certificate of each loop by itself, the main plant's first."""
        return (replace(self, scenarios=()), *self.scenarios) if self.scenarios else (self,)

    @property
    def operating_point_costs(self) -> tuple[float, ...]:
        """The cost of each loop: the promised one under `Posterior`, and else the certified one."""
        return tuple(
            loop.cost if loop.promised_cost is None else loop.promised_cost
            for loop in self.operating_points
        )

    @property
    def cost(self) -> float:
        """The certified control cost, as a mean over the loops."""
        claims = [claim for loop in (self, *self.scenarios) for claim in loop.claims]
        return float(sum(claim.cost for claim in claims)) / (1 + len(self.scenarios))

    def covers(self, K: np.ndarray, Ce: np.ndarray, De: np.ndarray) -> bool:
        """Whether the claimed costs add up to the H2 cost of K on the centre of the set, or more.

        This fails if the claim of an H2 term has been taken out of the certificate.
        """
        plant_set = self.uncertainty
        A, B, _ = plant_set.dynamics
        claimed = sum(max(claim.cost, 0) for claim in self.claims)
        return stationary_cost(A + B @ K, plant_set.noise, Ce + De @ K) <= claimed * (1 + 1e-3)

    def check(self, K: np.ndarray, delta: np.ndarray) -> Verification:
        """Check K, on the links δ, against every plant of the main loop's set."""
        pattern = self.uncertainty.layout.pattern(delta)
        if K.shape != pattern.shape or not np.all(np.isfinite(K)):
            return Verification({"a finite gain of the right shape": False})
        outcomes = [("exact zeros", not K[~pattern].any())]
        if self.basis is not None:
            miss = np.abs(K - project(K, self.basis)).max()
            outcomes.append(("gain subspace", miss <= 1e-12 * np.abs(K).max()))
        for claim in self.claims:
            proof = Proof(K, delta, self.X, claim.values, claim.cost, self.uncertainty)
            outcomes.append((claim.name, _verdict(claim, proof)))
        return Verification.of(outcomes)


def project(K: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The nearest gain in the span of ``basis``. Entries that the basis ties are exactly equal."""
    weights = np.linalg.lstsq(basis.reshape(len(basis), -1).T, K.ravel(), rcond=None)[0]
    return np.sum(weights[:, None, None] * basis, axis=0)


def _verdict(claim: Claim, proof: Proof) -> bool:
    try:
        verdict = claim.constraint.verify(proof)
    except MemoryError:
        raise
    except Exception as error:
        raise ExtensionError(f"{claim.name}.verify raised {error!r}.") from error
    if not isinstance(verdict, bool | np.bool_):
        raise ExtensionError(f"{claim.name}.verify must return True or False; got {verdict!r}.")
    return bool(verdict)
