"""What is known of the disturbance d in y(k) = Ψ [ξ(k); u(k)] + d(k), and of Ψ itself.

A noise model speaks of d and is given to `Data`. A prior speaks of Ψ and is given to `Plant`. These
classes only hold what was declared, and `identification/` makes a set of plants from them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np

from topodsl.checks import keywords_checked, real_number, semidefinite, set_frozen_fields
from topodsl.errors import DeclarationError
from topodsl.plant.layout import Layout, Link
from topodsl.plant.topology import Links, link_matrix, link_pairs

_HIGHEST_POSTERIOR_LEVEL = 0.9999
"""The draws that check a `Posterior` level grow as 1 / (1 − level), so this bounds their number."""


@keywords_checked
@dataclass(frozen=True, eq=False)
class EnergyBound:
    """A bound on the energy of the disturbance over the whole recording.

    With the disturbance of every sample as the columns of D, it says that DDᵀ ⪯ d·I. A design
    holds for every plant that explains the recording within this bound.

    Parameters
    ----------
    d : float or matrix
        The bound, in the squared units of the outputs. A matrix, with a row and a column for each
        output, means DDᵀ ⪯ d.

    Examples
    --------
    >>> from topodsl import EnergyBound
    >>> EnergyBound(0.02)
    EnergyBound(d=0.02)
    """

    d: float | np.ndarray

    def __post_init__(self) -> None:
        if isinstance(self.d, list | tuple) or np.ndim(self.d) > 0:
            set_frozen_fields(self, d=semidefinite("d", self.d))
        else:
            set_frozen_fields(self, d=real_number("d", self.d, zero=True))


@keywords_checked
@dataclass(frozen=True)
class SampleBound:
    """A bound on the disturbance of each sample: ‖d(k)‖ ≤ d.

    A design holds for every plant that explains the recording within this bound. Each robust LMI
    gets one multiplier for each sample, so a long recording makes a large problem.

    Parameters
    ----------
    d : float
        The bound on the Euclidean norm, in the units of the outputs.

    Examples
    --------
    >>> from topodsl import SampleBound
    >>> SampleBound(0.01)
    SampleBound(d=0.01)
    """

    d: float

    def __post_init__(self) -> None:
        set_frozen_fields(self, d=real_number("d", self.d, zero=True))


@keywords_checked
@dataclass(frozen=True)
class Confidence:
    """A confidence region of the least-squares fit. A design holds for every plant in it.

    The region is (Ψ − Ψ̂) ZZᵀ (Ψ − Ψ̂)ᵀ ⪯ r²·Σ̂, where r² is a quantile of Roy's largest root. The
    guarantee is statistical and asymptotic, and it assumes that the equation error is white. The
    fit leaves out dropouts, spikes and stuck stretches, unless `Data` has ``screen=False``.

    Parameters
    ----------
    level : float
        The probability that the region holds the true plant, between 0 and 1.

    Examples
    --------
    >>> from topodsl import Confidence
    >>> Confidence(0.95)
    Confidence(level=0.95)
    """

    level: float

    def __post_init__(self) -> None:
        set_frozen_fields(self, level=_probability(self.level))


@keywords_checked
@dataclass(frozen=True)
class Posterior:
    """A promise about most of the plants that the recording leaves plausible.

    The plants are drawn from the posterior of the least-squares fit. This is the noise model for a
    real recording. It is no worst-case guarantee, and it combines with no other noise model. The
    fit leaves out dropouts, spikes and stuck stretches, unless `Data` has ``screen=False``.

    Parameters
    ----------
    level : float
        At least this share of those plants are stable and cost at most the design's control cost.
        It lies above 0, and is at most 0.9999.

    Examples
    --------
    >>> from topodsl import Posterior
    >>> Posterior(0.95)
    Posterior(level=0.95)
    """

    level: float

    def __post_init__(self) -> None:
        set_frozen_fields(self, level=_probability(self.level))
        if self.level > _HIGHEST_POSTERIOR_LEVEL:
            raise DeclarationError(
                f"A `level` of {self.level:g} takes over {4 / (1 - self.level):,.0f} draws to "
                f"check. Use {_HIGHEST_POSTERIOR_LEVEL} at most, or Confidence for a worst-case "
                "guarantee."
            )


@keywords_checked
@dataclass(frozen=True)
class NormBound:
    """The prior knowledge that the unknown dynamics are bounded: ΨΨᵀ ⪯ psi·I.

    Parameters
    ----------
    psi : float
        The bound on the square of Ψ's largest singular value, in the units of the data.

    Examples
    --------
    >>> from topodsl import NormBound
    >>> NormBound(4)
    NormBound(psi=4.0)
    """

    psi: float

    def __post_init__(self) -> None:
        set_frozen_fields(self, psi=real_number("psi", self.psi))


@keywords_checked
@dataclass(frozen=True, repr=False)
class Neighbours:
    """The prior that an agent's outputs depend only on its own signals and its neighbours'.

    Parameters
    ----------
    graph : networkx graph, or list of pairs
        The physical graph. An undirected edge acts both ways, and a pair (j, i) says that agent j
        acts on agent i.

    Examples
    --------
    >>> from topodsl import Neighbours
    >>> Neighbours([(0, 1), (1, 2)])
    Neighbours(2 directed edges)
    """

    graph: Links

    def __post_init__(self) -> None:
        set_frozen_fields(self, graph=_with_nodes(self.graph))

    def __repr__(self) -> str:
        pairs: Any = self.graph
        count = "all" if pairs == "all" else sum(source != target for source, target in pairs)
        return f"Neighbours({count} directed edges)"


def physical_graph(prior: Neighbours, layout: Layout) -> np.ndarray:
    """Whether agent j acts on agent i, indexed [i, j], with a True diagonal."""
    try:
        return link_matrix(prior.graph, layout) | np.eye(layout.agents, dtype=bool)
    except DeclarationError as error:
        raise DeclarationError(f"In the graph of Neighbours: {error}") from None


Noise = EnergyBound | SampleBound | Confidence | Posterior
Prior = NormBound | Neighbours


def noise_models(noise: Any) -> tuple[Noise, ...]:
    """``None``, one model or several, as a tuple."""
    models = _as_tuple(noise)
    for model in models:
        if not isinstance(model, Noise):
            hint = " It is a prior: pass Plant(prior=...)." if isinstance(model, Prior) else ""
            raise DeclarationError(
                "`noise` takes EnergyBound(d), SampleBound(d), Confidence(level), a list of "
                "them, Posterior(level), or None for noise-free data; got "
                f"{model!r}.{hint}"
            )
    if len(models) > 1 and any(isinstance(model, Posterior) for model in models):
        raise DeclarationError(
            f"Posterior combines with no other noise model; got {list(models)}. It speaks of most "
            "plausible plants, and the others of the worst plant of a set: keep one kind."
        )
    return models


def priors(prior: Any) -> tuple[Prior, ...]:
    """``None``, one prior or several, as a tuple."""
    models = _as_tuple(prior)
    for model in models:
        if not isinstance(model, Prior):
            hint = " It describes noise: pass Data(noise=...)." if isinstance(model, Noise) else ""
            raise DeclarationError(
                f"`prior` takes NormBound(psi), Neighbours(graph) or None; got {model!r}.{hint}"
            )
    return models


def _probability(level: Any) -> float:
    number = real_number("level", level)
    if number >= 1:
        raise DeclarationError(
            f"`level` is a probability between 0 and 1, such as 0.95; got {number:g}."
        )
    return number


def _with_nodes(graph: Links) -> str | tuple[Link, ...]:
    """The edges, and one from each node to itself, so that a misnamed lone node is noticed."""
    pairs = link_pairs("graph", graph)
    if isinstance(pairs, str) or not isinstance(graph, nx.Graph):
        return pairs
    return pairs + tuple((node, node) for node in graph)


def _as_tuple(value: Any) -> tuple[Any, ...]:
    if value is None:
        return ()
    return tuple(value) if isinstance(value, list | tuple) else (value,)
