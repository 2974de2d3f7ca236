"""The `Context` into which a constraint or a relaxation writes its part of the MISDP."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import picos
from numpy.typing import ArrayLike

from topodsl.checks import real_array, real_matrix, shape_of
from topodsl.errors import DeclarationError, ExtensionError
from topodsl.lmi.lowered import Implication, Inequality, LoweredConstraint
from topodsl.lmi.robust import Grid, Relation, Uncertain, constant, expression, read_grid, robustify
from topodsl.plant.layout import Layout, Link
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.topology import Choices


class SharedVariables:
    """The variables that all constraints of one problem share. Each is made when first used.

    A ``local`` method, such as descent, holds K itself. Each constraint then gets G = X and an L of
    its own that stands for KX. With K fixed, that is no restriction.
    """

    def __init__(
        self,
        layout: Layout,
        uncertainty: UncertaintySet,
        choices: Choices,
        extended: bool,
        local: bool = False,
    ) -> None:
        self.layout, self.uncertainty, self.choices = layout, uncertainty, choices
        self.extended, self.local = extended, local
        self.noise_level: float | None = None
        """The size, beside E, of the disturbance that sets G's scale, if `Stabilize` does not."""
        self.variables: dict[str, Any] = {}
        self.kinds: dict[Any, str] = {}
        """Every variable in order of creation, with what sets its scale."""
        self.basis: np.ndarray | None = None

    def make(self, name: str, kind: str, shape: Any, symmetric: bool = False) -> Any:
        real = picos.SymmetricVariable if symmetric else picos.RealVariable
        variable = (picos.BinaryVariable if kind == "links" else real)(name, shape)
        self.kinds[variable] = kind
        return variable

    def get(self, name: str) -> Any:
        if name not in self.variables:
            n, m, agents = self.layout.size, self.layout.m, self.layout.agents
            kind, shape = {
                "X": ("state", (n, n)),
                "G": ("state", (n, n)),
                "L": ("gain", (m, n)),
                "delta": ("links", (agents, agents)),
            }[name]
            self.variables[name] = self.make(name, kind, shape, name == "X")
        return self.variables[name]


class Context:
    """The variables of the MISDP, and the methods that add to it.

    topodsl passes one to each constraint's ``lower`` and each relaxation's ``restrict``. You never
    make one yourself. Its expressions are PICOS expressions in the plant's own units, so ``*`` is
    the matrix product and ``@`` would be the Kronecker product. The gain is K = LG⁻¹.

    Examples
    --------
    A constraint that keeps the poles within a radius of 0.5.

    >>> from topodsl import H2Bound, Plant, Problem
    >>> class Fast:
    ...     def lower(self, ctx):
    ...         X = ctx.lyapunov()
    ...         ctx.lmi("radius", [[0.5**2 * X, ctx.AG], [None, ctx.G + ctx.G.T - X]])
    >>> plant = Plant.from_state_space([[1.2]], [[0.1]], inputs=[1], outputs=[1])
    >>> design = Problem(plant).add(H2Bound(), Fast()).solve()
    >>> bool(abs(1.2 + 0.1 * design.K[0, 0]) <= 0.5)
    True
    """

    def __init__(
        self, shared: SharedVariables, part: LoweredConstraint, undisturbed: bool = False
    ) -> None:
        self._shared, self._part, self._undisturbed = shared, part, undisturbed
        self._uncertainty = shared.uncertainty
        self._blocks: dict[tuple[Any, ...], tuple[Any, np.ndarray]] = {}

    @property
    def layout(self) -> Layout:
        """The state table: the sizes, and the agent and age of each entry of ξ."""
        return self._shared.layout

    @cached_property
    def states(self) -> list[np.ndarray]:
        """For each agent, its positions in ξ."""
        return [np.flatnonzero(self.layout.owner == i) for i in range(self.layout.agents)]

    def heard(self, receiver: int, sender: int) -> np.ndarray:
        """The entries of ξ that a link brings in time.

        Parameters
        ----------
        receiver, sender : int
            The positions of the two agents.

        Returns
        -------
        ndarray
            Positions in ξ: the sender's states, less those that are newer than the link's delay.
        """
        own = self.states[sender]
        return own if self.layout.delays is None else own[~self.layout.unavailable[receiver, own]]

    @cached_property
    def inputs(self) -> list[np.ndarray]:
        """For each agent, its positions in u."""
        return [np.flatnonzero(self.layout.input_owner == i) for i in range(self.layout.agents)]

    @property
    def fixed_links(self) -> np.ndarray | None:
        """δ as a Boolean array, with its diagonal, if the topology leaves no choice."""
        choices = self._shared.choices
        return None if choices.count else choices.required | np.eye(self.layout.agents, dtype=bool)

    @property
    def delta(self) -> Any:
        """The binary δ, indexed [receiver, sender], with ones on its diagonal."""
        return self._shared.get("delta")

    @property
    def X(self) -> Any:
        """The Lyapunov matrix of `Stabilize`, which bounds the covariance of ξ."""
        return self._shared.get("X")

    @cached_property
    def G(self) -> Any:
        """The slack matrix of the extended form, or else X."""
        if self.local:
            return self.lyapunov() if "X" in self._part.variables else self.X
        return self._shared.get("G") if self._shared.extended else self.X

    @cached_property
    def L(self) -> Any:
        """The product KG."""
        if not self.local:
            return self._shared.get("L")
        L = self._shared.make(f"L_{self._part.name}", "gain", (self.layout.m, self.layout.size))
        self._part.slack = self.G, L
        return L

    @property
    def local(self) -> bool:
        """Whether descent or refinement is reading the constraint. They need no zeros of G."""
        return self._shared.local

    @property
    def E(self) -> np.ndarray:
        """How a white disturbance of unit covariance enters ξ."""
        return self._uncertainty.noise * (0.0 if self._undisturbed else 1.0)

    @cached_property
    def AG(self) -> Uncertain:
        """AG + BL. An LMI that has it as a block holds for every plant of the uncertainty set."""
        A, B, E = self._uncertainty.dynamics
        return Uncertain(constant("A", A) * self.G + constant("B", B) * self.L, E)

    def output(self, Ce: ArrayLike, De: ArrayLike) -> Any:
        """The block that stands for a signal e = Ce·ξ + De·u in an LMI.

        Parameters
        ----------
        Ce, De : matrix
            They have a row for each entry of e, and a column for each entry of ξ and of u.

        Returns
        -------
        PICOS expression
            Ce·G + De·L.
        """
        C, D = checked_output(self.layout, Ce, De)
        self._part.outputs.append(np.hstack([C, D]))
        return constant("Ce", C) * self.G + constant("De", D) * self.L

    def lyapunov(self) -> Any:
        """The Lyapunov matrix for this constraint's LMIs.

        Returns
        -------
        PICOS expression
            A symmetric variable of its own in the extended form, and else the shared X.
        """
        shared, part = self._shared, self._part
        if "X" not in part.variables:
            shape = (self.layout.size,) * 2
            part.variables["X"] = (
                shared.make(f"X_{part.name}", "state", shape, True) if shared.extended else self.X
            )
        return part.variables["X"]

    def variable(self, name: str, shape: Any = (1, 1), *, symmetric: bool = False) -> Any:
        """Make a real variable that belongs to this constraint.

        Parameters
        ----------
        name : str
            A name that the constraint has not used yet, other than ``"X"``.
        shape : tuple of int
            Its rows and columns.
        symmetric : bool
            Whether it is a symmetric matrix.

        Returns
        -------
        PICOS variable
        """
        if name == "X" or name in self._part.variables:
            raise ExtensionError(f"the name {name!r} is taken: each variable needs its own")
        taken = {"G", "L", "delta", *(variable.name for variable in self._shared.kinds)}
        label = f"{name}_{self._part.name}" if name in taken else name
        self._part.variables[name] = self._shared.make(label, "free", shape, symmetric)
        return self._part.variables[name]

    def lmi(self, name: str, blocks: Sequence[Sequence[Any]]) -> None:
        """Require a symmetric block matrix to be positive definite.

        If `AG` is one of its blocks, it is required for every plant of the uncertainty set.

        Parameters
        ----------
        name : str
            The LMI's name in printouts and in the certificate.
        blocks : list of lists
            The blocks, row by row. ``None`` stands for the transpose of the facing block, or for
            zero if that is ``None`` too.
        """
        grid, part = read_grid(blocks), self._part
        self._symmetric_if_alone(grid)
        if not grid.entering or not self._uncertainty.multipliers:
            part.inequalities.append(Inequality(name, picos.block(grid.blocks), grid.text))
            return
        if name in part.variables:
            raise ExtensionError(f"the name {name!r} is taken: each robust LMI needs its own")
        T, n = self._uncertainty.whitener, self.layout.size
        V = constant("T", T[:, :n]) * self.G + constant("T", T[:, n:]) * self.L
        matrix, terms = robustify(grid, self._uncertainty, V)
        tau = self._shared.make(f"τ_{part.name}_{name}", "multiplier", (terms.shape[1], 1))
        part.variables[name] = tau
        part.rows.append(tau)
        part.inequalities.append(Inequality(name, matrix, grid.text, tau, terms))

    def require(self, constraint: Any) -> None:
        """Add a PICOS constraint.

        Parameters
        ----------
        constraint : PICOS constraint
            A linear equality or inequality in the variables and δ, a bound on a norm, or an LMI.
        """
        kinds = picos.constraints
        if isinstance(constraint, Relation) and constraint.definite:
            self.lmi(f"LMI {len(self._part.inequalities) + 1}", [[constraint.greater]])
        elif isinstance(constraint, Relation):
            self._part.rows.append(constraint.greater)
        elif isinstance(constraint, kinds.LMIConstraint):
            self.lmi("LMI", [[constraint.greater - constraint.smaller]])
        elif isinstance(constraint, kinds.SOCConstraint):
            bound, vector = constraint.ub, constraint.ne.vec
            self.lmi("norm", [[bound * picos.I(len(vector)), vector], [None, bound]])
        elif isinstance(constraint, kinds.AbsoluteValueConstraint):
            self.require(constraint.signedScalar <= constraint.upperBound)
            self.require(constraint.signedScalar >= -constraint.upperBound)
        elif isinstance(constraint, kinds.AffineConstraint):
            self._part.notes.append(str(constraint))
            if constraint.is_equality():
                self._part.equalities.append(constraint.lhs - constraint.rhs)
            else:
                self._part.rows.append(constraint.greater - constraint.smaller)
        else:
            raise ExtensionError(
                f"ctx.require takes a linear, norm or LMI constraint of PICOS; got {constraint!r}"
            )

    def minimize(self, term: Any) -> None:
        """Add a term to the control cost.

        Parameters
        ----------
        term : PICOS expression
            A real scalar that is affine in the variables.
        """
        term = expression(term).refined
        if not isinstance(term, picos.expressions.AffineExpression) or len(term) != 1:
            raise ExtensionError(f"ctx.minimize takes a real affine scalar; got {term!r}")
        self._part.objective.append(term)

    def zero(
        self,
        matrix: Any,
        rows: Sequence[int] | np.ndarray,
        columns: Sequence[int] | np.ndarray,
        *,
        absent: Iterable[Link] = (),
        present: Iterable[Link] = (),
    ) -> None:
        """Set a block of a matrix to zero, always or under a condition on the links.

        This becomes exact zeros in a search, and Big-M rows in `Problem.lower`. Where links are
        late, the zeros hold for G and L before they are multiplied by a common invertible matrix.
        What they imply for K = LG⁻¹ is the same.

        Parameters
        ----------
        matrix : PICOS expression
            A variable, such as `G` or `L`.
        rows, columns : sequence of int
            The block.
        absent, present : list of (sender, receiver)
            The block is zero if all the ``absent`` links are off and all the ``present`` ones are
            on. A link (i, i) is always on.
        """
        if not isinstance(matrix, picos.expressions.AffineExpression):
            raise ExtensionError(f"ctx.zero takes a variable, such as ctx.G; got {matrix!r}")
        down, across = np.asarray(rows), np.asarray(columns)
        key = id(matrix), down.dtype, down.tobytes(), across.dtype, across.tobytes()
        if key not in self._blocks:
            height, width = matrix.shape
            down = np.arange(height)[down].ravel() if down.size else np.zeros(0, dtype=int)
            across = np.arange(width)[across].ravel() if across.size else np.zeros(0, dtype=int)
            self._blocks[key] = matrix, (down[:, None] + height * across).ravel()
        if (entries := self._blocks[key][1]).size:
            index = self.layout.index
            off = [(index(sender), index(receiver)) for sender, receiver in absent]
            on = [(index(sender), index(receiver)) for sender, receiver in present]
            self._part.implications.append(Implication(matrix, entries, off, on))

    def gain_subspace(self, basis: ArrayLike) -> None:
        """State that the constraints keep K in a subspace, so that K is rounded onto it.

        Parameters
        ----------
        basis : list of matrices
            Matrices shaped like K that span the subspace.
        """
        matrices, (m, n) = real_array("basis", basis), (self.layout.m, self.layout.visible)
        if matrices.shape[1:] != (m, n):
            raise ExtensionError(
                f"ctx.gain_subspace takes a list of matrices of {m} × {n}, as K is"
            )
        self._shared.basis = self.layout.padded(matrices)

    def _symmetric_if_alone(self, grid: Grid) -> None:
        """With AG on its diagonal and no other Lyapunov matrix, an LMI holds G to be one."""
        starts, kinds = np.cumsum([0, *grid.sizes]), self._shared.kinds
        if self.local or not any(
            U[starts[b] : starts[b + 1]].any() for b, U in grid.entering.items()
        ):
            return
        used = {v for row in grid.blocks for block in row for v in block.variables}
        if not any(v.shape == self.G.shape and kinds.get(v) != "gain" for v in used - {self.G}):
            self.require(self.G == self.G.T)


def checked_output(layout: Layout, Ce: Any, De: Any) -> tuple[np.ndarray, np.ndarray]:
    """Ce and De as matrices that fit ξ and u. Ce may leave out integrators and hidden entries."""
    C, D = real_matrix("Ce", Ce), real_matrix("De", De)
    if C.shape[1] in (layout.recorded, layout.visible):
        C = np.pad(C, ((0, 0), (0, layout.size - C.shape[1])))
    for name, matrix, width, what in ("Ce", C, layout.size, "ξ"), ("De", D, layout.m, "u"):
        if matrix.shape != (len(C), width):
            hint = (
                "" if layout.lags is None else " ξ stacks the past inputs, then the past outputs."
            )
            raise DeclarationError(
                f"`{name}` is {shape_of(matrix)}, but it must be {len(C)} × {width}: a row for "
                f"each entry of e and a column for each of the {width} entries of {what}.{hint} "
                "H2Bound.lqr(Q, R) builds both from weights."
            )
    return C, D
