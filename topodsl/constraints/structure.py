"""Keep K zero off the links: the constraint, and the relaxations that make it convex.

The LMIs are linear in G and L = KG, not in K. Zeros in L give the same zeros in K = LG⁻¹ only if G
has suitable zeros too. A *relaxation* says which. With δᵢⱼ = 1 if agent i hears agent j, the
paper's structure constraint is

    δᵢⱼ = 0             ⟹  Lᵢⱼ = 0        written by `Structure`
    δᵢⱼ = 0 ∧ δᵢz = 1   ⟹  G_zj = 0       written by the relaxation `gross`

for all agents i, j and z. In the code a link is (sender, receiver), so δᵢⱼ is the link (j, i).

About a design, these zeros are those of Ĝ and L̂ in G = ĜS and L = L̂S. `centre` gives that S.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import permutations, product

import numpy as np
import picos
from numpy.typing import ArrayLike

from topodsl.canvas import counted
from topodsl.checks import keywords_checked, real_array, shape_of
from topodsl.constraints.centre import Centre, check_centre, factor_about, gain_of
from topodsl.errors import DeclarationError
from topodsl.lmi.context import Context
from topodsl.lmi.protocols import (
    OptionalMembers,
    Relaxation,
    call_extension,
    check_protocol,
    name_of,
)
from topodsl.lmi.robust import constant
from topodsl.plant.layout import Layout

_LATE_SAMPLE_LIMIT = 300.0
"""How many times larger G may be on a sample that is kept for late links than on the newest one. On
small plants this raised the cost by up to 0.03 %. At 30 that was 0.3 %, and at 3000 the solver
often stalled."""
_RULE_ON_L = "δᵢⱼ = 0 ⇒ Lᵢⱼ = 0"
"""The part of a built-in relaxation's printed rule that `Structure` writes."""
_TINY = 1e-300
"""Added to a divisor, so that a matrix of zeros stays zero."""


@dataclass(frozen=True, repr=False)
class Gross:
    """The relaxation of Groß and Stursberg, `gross`.

    If an agent with an input hears z and does not hear j, the block (z, j) of G is zero. In
    symbols, δᵢⱼ = 0 and δᵢz = 1 imply G_zj = 0.

    Examples
    --------
    >>> from topodsl import Structure, gross
    >>> Structure(gross)
    Structure(gross)
    """

    maths = f"{_RULE_ON_L}, and δᵢⱼ = 0 with δᵢₖ = 1 ⇒ Gₖⱼ = 0"

    def restrict(self, ctx: Context) -> None:
        """State the zeros of G in the `Context` ``ctx``."""
        if ctx.local:
            return
        for i, j, z in product(range(ctx.layout.agents), repeat=3):
            if ctx.layout.inputs[i]:
                ctx.zero(ctx.G, ctx.heard(i, z), ctx.states[j], absent=[(j, i)], present=[(z, i)])

    def __repr__(self) -> str:
        return "gross"


@dataclass(frozen=True, repr=False)
class BlockDiagonal:
    """The relaxation `block_diagonal`: G_zj = 0 for all agents z ≠ j, whatever the links.

    It is the simplest and the most conservative.

    Examples
    --------
    >>> from topodsl import Structure, block_diagonal
    >>> Structure(block_diagonal)
    Structure(block_diagonal)
    """

    maths = f"{_RULE_ON_L}, and k ≠ j ⇒ Gₖⱼ = 0"

    def restrict(self, ctx: Context) -> None:
        """State the zeros of G in the `Context` ``ctx``."""
        if ctx.local:
            return
        for z, j in permutations(range(ctx.layout.agents), 2):
            ctx.zero(ctx.G, ctx.states[z], ctx.states[j])

    def __repr__(self) -> str:
        return "block_diagonal"


@dataclass(frozen=True, repr=False, eq=False)
class Ferrante:
    """The relaxation `ferrante`, for gains in the span of some matrices S₁ … Sₖ.

    It requires L ∈ span(S₁ … Sₖ), and S(I ⊗ G) = S(Λ ⊗ I) for some Λ, where S = [S₁ … Sₖ]. Used as
    it is, its matrices are the single entries of K that the links allow. ``ferrante(basis)`` takes
    any other matrices, on a fixed topology.

    Examples
    --------
    >>> from topodsl import Structure, ferrante
    >>> Structure(ferrante)
    Structure(ferrante)
    """

    basis: np.ndarray | None = None

    @property
    def maths(self) -> str:
        """The relaxation's rule as one line."""
        if self.basis is None:
            return f"{_RULE_ON_L}, and δᵢⱼ = 0 with δᵢₖ = 1 ⇒ block (k, j) of Λi is 0"
        return "L is in the span of the basis S, and G keeps that span"

    @keywords_checked
    def __call__(self, basis: ArrayLike) -> Ferrante:
        """The relaxation for a subspace of gains, such as those that all agents share.

        Parameters
        ----------
        basis : list of matrices
            Linearly independent matrices, each shaped like K, that span the gains.

        Returns
        -------
        Ferrante
            A relaxation to pass to `Structure`.
        """
        matrices = real_array("basis", basis)
        if matrices.ndim != 3 or not matrices.size:
            raise DeclarationError(
                f"`basis` is {shape_of(matrices)}: pass a list of matrices, each shaped like K."
            )
        flat = matrices.reshape(len(matrices), -1)
        sizes = np.abs(flat).max(axis=1, keepdims=True)
        rank = np.linalg.matrix_rank(flat / (sizes + _TINY))
        if rank < len(flat):
            raise DeclarationError(
                f"The {len(flat)} matrices of `basis` have rank {rank}: drop the dependent ones."
            )
        return Ferrante(matrices)

    def restrict(self, ctx: Context) -> None:
        """State the conditions on G and L in the `Context` ``ctx``."""
        if self.basis is not None:
            self._on_subspace(ctx, self.basis)
        elif not ctx.local:
            self._on_links(ctx)

    @staticmethod
    def _on_links(ctx: Context) -> None:
        """For unit matrices, S_ab G = Σ_c Λ_bc S_ac: one Λ serves all inputs a of an agent.

        The links decide which S_ab exist. One that does may not draw on one that does not.
        """
        for i in _agents_with_inputs(ctx):
            Lambda = ctx.variable(f"Λ{i}", ctx.G.shape)
            ctx.require(Lambda == ctx.G)
            for z, j in product(range(ctx.layout.agents), repeat=2):
                ctx.zero(Lambda, ctx.heard(i, z), ctx.states[j], absent=[(j, i)], present=[(z, i)])

    @staticmethod
    def _on_subspace(ctx: Context, basis: np.ndarray) -> None:
        """Require that L is a weighted sum of S₁ … Sₖ, and that S(I ⊗ G) = S(Λ ⊗ I)."""
        k, m, n = basis.shape
        links = ctx.fixed_links
        if links is None:
            raise DeclarationError("A gain subspace needs Topology.fixed(links).")
        if (m, n) != (ctx.layout.m, ctx.layout.visible):
            raise DeclarationError(
                f"Each matrix of `basis` is {m} × {n}, but K is {ctx.layout.m} × "
                f"{ctx.layout.visible}."
            )
        ctx.gain_subspace(basis)
        basis = ctx.layout.padded(basis)
        _check_basis_on_links(ctx.layout, basis, links)
        if ctx.local:
            return
        # Column l of S is vec(Sₗ), so column l of the condition reads vec(SₗG) = S·Λ[:, l].
        S = constant("S", basis.mT.reshape(k, -1).T)
        weights = ctx.variable("l", (k, 1))
        Lambda = ctx.variable("Λ", (k, k))
        products = picos.block([[(constant("Sₗ", matrix) * ctx.G).vec for matrix in basis]])
        ctx.require(ctx.L.vec == S * weights)
        ctx.require(products.renamed("S·(I⊗G)") == (S * Lambda).renamed("S·(Λ⊗I)"))

    def __repr__(self) -> str:
        return "ferrante" if self.basis is None else f"ferrante({len(self.basis)} matrices)"


gross = Gross()
block_diagonal = BlockDiagonal()
ferrante = Ferrante()


@keywords_checked
@dataclass(frozen=True, repr=False)
class Structure:
    """Keep the gain zero off the links, and on the samples that a late link has not yet brought.

    An absent link sets its block of L to zero, and the relaxation restricts G so that K = LG⁻¹ has
    the same zeros. The SDP methods need it wherever a link may be absent or late. Descent keeps the
    zeros in K itself, so the relaxation does not restrict it.

    Parameters
    ----------
    relaxation : Relaxation
        `gross`, `ferrante`, `block_diagonal`, or an object of your own with a method
        ``restrict(self, ctx)``.
    centre : Design, optional
        A design about which to relax, such as that of descent. The LMIs get G = ĜS and L = L̂S,
        where S is its closed-loop covariance, and the zeros are put on Ĝ and L̂. The relaxation is
        then exact at that design's gain, and tight near it. A search begins with that design.

    Examples
    --------
    Agent 1 hears agent 0, and agent 0 hears no one.

    >>> from topodsl import H2Bound, Plant, Problem, Structure, Topology, gross
    >>> A, B = [[0.9, 0.2], [0.3, 0.8]], [[1, 0], [0, 1]]
    >>> plant = Plant.from_state_space(A, B, inputs=[1, 1], outputs=[1, 1])
    >>> problem = Problem(plant, topology=Topology.fixed([(0, 1)]))
    >>> design = problem.add(Structure(gross), H2Bound()).solve()
    >>> (design.K != 0).tolist()
    [[True, False], [True, True]]

    About that design, the relaxation reaches a lower cost on the same links.

    >>> closer = problem.add(Structure(gross, centre=design), H2Bound()).solve()
    >>> closer.control_cost < design.control_cost
    True
    """

    relaxation: Relaxation = gross
    centre: Centre | None = None

    def __post_init__(self) -> None:
        check_protocol(self.relaxation, "relaxation such as gross or ferrante", "restrict")
        if self.centre is not None:
            check_centre(self.centre)

    def lower(self, ctx: Context) -> None:
        """State the zeros of L and G in the `Context` ``ctx``."""
        # A local method keeps these zeros in K itself, and only needs to see that there are some.
        agents = 1 if ctx.local else ctx.layout.agents
        for i, j in product(range(agents), repeat=2):
            ctx.zero(ctx.L, ctx.inputs[i], ctx.states[j], absent=[(j, i)])
        call_extension(f"{name_of(self.relaxation)}.restrict", self.relaxation.restrict, ctx)
        if self.centre is not None:
            ctx.parametrise(factor=partial(factor_about, self.centre))
        if ctx.local or ctx.layout.fully_available:
            return
        _zero_unavailable_samples(ctx)
        if ctx.layout.delays is not None:
            _limit_late_samples(ctx)

    @keywords_checked
    def first_design(self, layout: Layout) -> tuple[np.ndarray, np.ndarray] | None:
        """The design with which a search begins.

        Parameters
        ----------
        layout : Layout
            The ξ of the problem that is searched.

        Returns
        -------
        (ndarray, ndarray) or None
            The centre's gain on that ξ and its links δ, or ``None`` if there is no centre.
        """
        if self.centre is None:
            return None
        return gain_of(self.centre, layout), self.centre.delta

    @property
    def maths(self) -> str:
        """The relaxation's rule and the centre, a line each, or "" if it states no rule."""
        rule = OptionalMembers(self.relaxation).maths
        if rule and self.centre is not None:
            return f"{rule}\nS is the closed-loop covariance of the centre"
        return rule

    def __repr__(self) -> str:
        centre = "" if self.centre is None else f", centre=<{_in_words(self.centre)}>"
        return f"Structure({_name_of_relaxation(self.relaxation)}{centre})"


def relaxation_name(constraint: object) -> str:
    """How messages name the relaxation of a `Structure`. Any other constraint gives its repr."""
    if not isinstance(constraint, Structure):
        return repr(constraint)
    name = _name_of_relaxation(constraint.relaxation)
    if constraint.centre is None:
        return name
    return f"{name} about {_in_words(constraint.centre)}"


def _name_of_relaxation(relaxation: Relaxation) -> str:
    has_default_repr = type(relaxation).__repr__ is object.__repr__
    return name_of(relaxation) if has_default_repr else repr(relaxation)


def _in_words(centre: Centre) -> str:
    return f"a design with {counted(int(centre.delta.sum()), 'link')}"


def _zero_unavailable_samples(ctx: Context) -> None:
    """No link brings a sample that is newer than its delay, or older than the memory.

    So agent i treats such samples as it treats those of an agent that it does not hear. A matrix
    that the relaxation has parametrised is left to the relaxation.
    """
    for i in _agents_with_inputs(ctx):
        unavailable = np.flatnonzero(ctx.layout.unavailable[i])
        if not ctx.is_parametrised(ctx.L):
            ctx.zero(ctx.L, ctx.inputs[i], unavailable)
        if ctx.is_parametrised(ctx.G):
            continue
        for z in range(ctx.layout.agents):
            ctx.zero(ctx.G, ctx.heard(i, z), unavailable, present=[(z, i)])


def _limit_late_samples(ctx: Context) -> None:
    """Bound G on the samples that are kept only for late links.

    Where no link uses such a sample, nothing depends on it, so its entry of G could grow without
    end at no cost. The SDP would then have no optimal point, and its solver would stall.
    """
    layout = ctx.layout
    channel = layout.channel[: layout.visible]
    depth = layout.depth[: layout.visible]
    memory = np.bincount(channel)[channel] - layout.longest_delay
    kept_for_delay = np.flatnonzero(depth >= memory)
    same_signal = channel[kept_for_delay, None] == channel
    newest = (same_signal & (depth == 0)).argmax(axis=1)
    diagonal = picos.maindiag(ctx.G)
    G_on_kept = diagonal[kept_for_delay.tolist()].renamed("diag(G)[kept for delay]")
    G_on_newest = diagonal[newest.tolist()].renamed("diag(G)[newest]")
    ctx.require(G_on_kept <= _LATE_SAMPLE_LIMIT * G_on_newest)


def _check_basis_on_links(layout: Layout, basis: np.ndarray, links: np.ndarray) -> None:
    """Refuse a basis of gains that uses a link which the topology lacks."""
    outside = np.argwhere((basis != 0) & ~layout.pattern(links))
    if outside.size:
        number, row, column = outside[0]
        sender = layout.label(layout.owner[column])
        receiver = layout.label(layout.input_owner[row])
        raise DeclarationError(
            f"Matrix {number} of `basis` uses the link {(sender, receiver)}, "
            "which the topology lacks. Add the link, or drop the matrix."
        )


def _agents_with_inputs(ctx: Context) -> list[int]:
    return np.flatnonzero(ctx.layout.inputs).tolist()
