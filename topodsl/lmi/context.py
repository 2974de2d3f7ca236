"""The `Context` into which a constraint or a relaxation writes its part of the MISDP.

Each constraint gets a context of its own, which records what it writes in a `LoweredConstraint`.
The contexts of one problem share the paper's variables X, G, L and δ through `SharedVariables`.

A variable is made when it is first used, and that order is the order of the MISDP's columns.
Checkpoints depend on it, so a constraint must keep the order in which it asks for its variables.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import picos
from numpy.typing import ArrayLike

from topodsl.checks import real_array, real_matrix, shape_of
from topodsl.errors import DeclarationError, ExtensionError
from topodsl.lmi.lowered import Implication, Inequality, LoweredConstraint
from topodsl.lmi.robust import (
    BlockMatrix,
    Relation,
    Uncertain,
    complete_blocks,
    constant,
    expression,
    robust_text,
    robustify,
)
from topodsl.numerics.balancing import balanced_with_scale
from topodsl.plant.layout import Layout, Link
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.topology import LinkChoices

Factor = np.ndarray | Callable[[UncertaintySet], ArrayLike]
"""The S of `Context.parametrise`, or a function that makes it for a set of plants."""


class SharedVariables:
    """The variables that all constraints of one problem share. Each is made when first used.

    A ``local`` method, such as descent, holds K itself. Each constraint then gets G = X and an L of
    its own that stands for KX. With K fixed, that is no restriction.
    """

    def __init__(
        self,
        layout: Layout,
        uncertainty: UncertaintySet,
        choices: LinkChoices,
        extended: bool,
        local: bool = False,
    ) -> None:
        self.layout = layout
        self.uncertainty = uncertainty
        self.choices = choices
        self.extended = extended
        self.local = local
        self.noise_level: float | None = None
        """The size, beside E, of the disturbance that sets G's scale, if `Stabilize` does not."""
        self.variables: dict[str, Any] = {}
        """Those of X, G, L and delta that have been made, by name."""
        self.kinds: dict[Any, str] = {}
        """Every variable in order of creation, with the kind that sets its scale.

        The kinds are "state" (shaped like X), "gain" (shaped like L), "links" (δ), "multiplier"
        (the τ of a robust LMI) and "free" (a constraint's own).
        """
        self.basis: np.ndarray | None = None
        """The matrices that span K, if a constraint has called `Context.gain_subspace`."""
        self.expressions: dict[Any, Any] = {}
        """By variable, the expression that `Context.parametrise` has put in place of G or L."""
        self.factor: Factor | None = None
        """The factor that `Context.parametrise` was given."""
        self.links_were_read = False
        """Whether a constraint has read `Context.fixed_links`."""

    def make(self, name: str, kind: str, shape: Any, symmetric: bool = False) -> Any:
        """Make a new variable of one of the ``kinds``."""
        if kind == "links" and self.choices.count:  # On a fixed topology, equalities settle δ.
            variable = picos.BinaryVariable(name, shape)
        elif symmetric:
            variable = picos.SymmetricVariable(name, shape)
        else:
            variable = picos.RealVariable(name, shape)
        self.kinds[variable] = kind
        return variable

    def get(self, name: str) -> Any:
        """The shared variable "X", "G", "L" or "delta"."""
        if name not in self.variables:
            n = self.layout.size
            agents = self.layout.agents
            kind, shape = {
                "X": ("state", (n, n)),
                "G": ("state", (n, n)),
                "L": ("gain", (self.layout.m, n)),
                "delta": ("links", (agents, agents)),
            }[name]
            self.variables[name] = self.make(name, kind, shape, symmetric=name == "X")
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
        self._shared = shared
        self._part = part
        self._undisturbed = undisturbed
        self._uncertainty = shared.uncertainty
        # The entries of each block that `zero` has seen. A relaxation names one block many times.
        # The matrix is kept beside them, so that no other object can take its id.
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
        sent = self.states[sender]
        if self.layout.delays is None:
            return sent
        return sent[~self.layout.unavailable[receiver, sent]]

    @cached_property
    def inputs(self) -> list[np.ndarray]:
        """For each agent, its positions in u."""
        return [np.flatnonzero(self.layout.input_owner == i) for i in range(self.layout.agents)]

    @property
    def fixed_links(self) -> np.ndarray | None:
        """δ as a Boolean array, with its diagonal, if the topology leaves no choice."""
        self._shared.links_were_read = True
        choices = self._shared.choices
        if choices.count:
            return None
        return choices.required | np.eye(self.layout.agents, dtype=bool)

    @property
    def delta(self) -> Any:
        """δ, indexed [receiver, sender], with ones on its diagonal. Each entry is 0 or 1."""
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
        self._part.G_and_L = (self.G, L)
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
        return Uncertain(constant("A", A) * self.G + constant("B", B) * self.L, left=E)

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
        part = self._part
        if "X" not in part.variables:
            if self._shared.extended:
                n = self.layout.size
                X = self._shared.make(f"X_{part.name}", "state", (n, n), symmetric=True)
            else:
                X = self.X
            part.variables["X"] = X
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
        written = complete_blocks(blocks)
        self._require_symmetric_G_if_lyapunov(written)
        if written.uncertain_columns and self._uncertainty.multipliers:
            inequality = self._robust_inequality(name, written)
        else:
            inequality = Inequality(name, picos.block(written.blocks), written.text)
        self._part.inequalities.append(inequality)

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
            bound = constraint.ub
            vector = constraint.ne.vec
            self.lmi(
                "norm",
                [
                    [bound * picos.I(len(vector)), vector],
                    [None, bound],
                ],
            )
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

        This becomes exact zeros in a search, and Big-M rows in `Problem.lower`. The zeros hold for
        G and L before they are multiplied by the factor of `parametrise`, or by that of late links.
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
        rows = np.asarray(rows)
        columns = np.asarray(columns)
        key = (id(matrix), rows.dtype, rows.tobytes(), columns.dtype, columns.tobytes())
        if key not in self._blocks:
            self._blocks[key] = (matrix, _block_entries(matrix.shape, rows, columns))
        _, entries = self._blocks[key]
        if not entries.size:
            return
        index = self.layout.index
        off = [(index(sender), index(receiver)) for sender, receiver in absent]
        on = [(index(sender), index(receiver)) for sender, receiver in present]
        self._part.implications.append(Implication(matrix, entries, absent=off, present=on))

    def parametrise(
        self, *, G: Any = None, L: Any = None, factor: ArrayLike | Factor | None = None
    ) -> None:
        """Give every LMI G·factor and L·factor, where G and L may be expressions of your own.

        `Structure` puts no zeros on a matrix that is given here. The relaxation must then keep
        K = LG⁻¹ zero off the links, by calling `zero` on its own variables. Descent and refinement
        hold K itself, so for them this does nothing.

        Parameters
        ----------
        G, L : PICOS expression, optional
            Affine in variables from `variable`, and shaped like the matrix that it replaces.
        factor : matrix or function, optional
            An invertible matrix shaped like G, or a function that makes one from the problem's
            `UncertaintySet`. It cancels in K. By default it is I, or on late links the matrix that
            turns the newest samples into their innovations.
        """
        if self.local:
            return
        self._part.parametrises = True
        if G is not None:
            self._replace(self.G, G)
        if L is not None:
            self._replace(self.L, L)
        if factor is not None:
            self._multiply_by(factor)

    def is_parametrised(self, matrix: Any) -> bool:
        """Whether `parametrise` has put an expression in place of a matrix.

        Parameters
        ----------
        matrix : PICOS variable
            `G` or `L`.

        Returns
        -------
        bool
        """
        return matrix in self._shared.expressions

    def gain_subspace(self, basis: ArrayLike) -> None:
        """State that the constraints keep K in a subspace, so that K is rounded onto it.

        Parameters
        ----------
        basis : list of matrices
            Matrices shaped like K that span the subspace.
        """
        matrices = real_array("basis", basis)
        m = self.layout.m
        n = self.layout.visible
        if matrices.shape[1:] != (m, n):
            raise ExtensionError(
                f"ctx.gain_subspace takes a list of matrices of {m} × {n}, as K is"
            )
        self._shared.basis = self.layout.padded(matrices)

    def _replace(self, variable: Any, given: Any) -> None:
        """Record the expression for G or L, and drop the zeros that were put on that variable."""
        name = variable.name
        if self.is_parametrised(variable):
            raise ExtensionError(f"ctx.parametrise was given {name} twice: keep one")
        if not isinstance(given, picos.expressions.AffineExpression) or given.constant:
            raise ExtensionError(
                f"ctx.parametrise takes for {name} an affine expression in variables from "
                f"ctx.variable; got a {type(given).__name__} that is not one"
            )
        if given.shape != variable.shape:
            raise ExtensionError(
                f"ctx.parametrise was given {name} of shape {given.shape}, and it must be "
                f"{variable.shape}"
            )
        for used in given.variables:
            if self._shared.kinds.get(used) != "free":
                raise ExtensionError(
                    f"ctx.parametrise takes for {name} only variables from ctx.variable, and "
                    f"{used.name} is not one. To multiply G and L by a matrix, pass factor="
                )
        self._shared.expressions[variable] = given
        part = self._part
        part.implications = [zeros for zeros in part.implications if zeros.matrix is not variable]

    def _multiply_by(self, factor: ArrayLike | Factor) -> None:
        shared = self._shared
        if not shared.extended:
            raise DeclarationError(
                "With Stabilize(extended=False), G is the symmetric X, so it can have no centre "
                "and no factor. Use extended=True."
            )
        if shared.factor is not None:
            raise DeclarationError(
                "G and L have been given two factors, of which a centre is one. Keep one."
            )
        shared.get("G")
        shared.get("L")
        shared.factor = factor if callable(factor) else checked_factor(factor, self.layout.size)

    def _robust_inequality(self, name: str, written: BlockMatrix) -> Inequality:
        """The LMI of `robustify`. Its multipliers τ ≥ 0 join the constraint's variables."""
        part = self._part
        if name in part.variables:
            raise ExtensionError(f"the name {name!r} is taken: each robust LMI needs its own")
        T = self._uncertainty.whitener
        n = self.layout.size
        V = constant("T", T[:, :n]) * self.G + constant("T", T[:, n:]) * self.L
        matrix, terms = robustify(written, self._uncertainty, V)
        tau = self._shared.make(f"τ_{part.name}_{name}", "multiplier", (terms.shape[1], 1))
        part.variables[name] = tau
        part.rows.append(tau)
        text = robust_text(written, self._uncertainty.dynamics.E)
        return Inequality(
            name, matrix, written.text, multipliers=tau, terms=terms, robust_text=text
        )

    def _require_symmetric_G_if_lyapunov(self, written: BlockMatrix) -> None:
        """Require G = Gᵀ if the LMI uses G as its Lyapunov matrix.

        It does so if it has AG on its diagonal, and no other variable that is shaped like X.
        """
        if self.local or not written.uncertain_on_diagonal:
            return
        used = {variable for row in written.blocks for block in row for variable in block.variables}
        has_other_lyapunov = any(
            variable.shape == self.G.shape and self._shared.kinds.get(variable) != "gain"
            for variable in used - {self.G}
        )
        if not has_other_lyapunov:
            self.require(self.G == self.G.T)


def _block_entries(shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The positions of a block in the vec of a matrix. Any index that NumPy takes will do."""
    height, width = shape
    nothing = np.zeros(0, dtype=int)  # an empty list is an array of floats, which is no index
    rows = np.arange(height)[rows].ravel() if rows.size else nothing
    columns = np.arange(width)[columns].ravel() if columns.size else nothing
    return (rows[:, None] + height * columns).ravel()


def checked_factor(factor: Any, size: int) -> np.ndarray:
    """The factor of `Context.parametrise` as an invertible matrix of this ``size``."""
    S = real_matrix("factor", factor)
    if S.shape != (size, size):
        raise ExtensionError(f"`factor` is {shape_of(S)}, but it must be {size} × {size}, as G is.")
    # Balancing takes out the units of ξ, which would hide or feign a loss of rank.
    balanced, _ = balanced_with_scale(S)
    row_sizes = np.abs(balanced).max(axis=1, keepdims=True)
    if not row_sizes.all() or np.linalg.matrix_rank(balanced / row_sizes) < size:
        raise ExtensionError(
            "`factor` is singular, so G would be too. If it is a covariance, add a little to its "
            "diagonal."
        )
    return S


def checked_output(layout: Layout, Ce: Any, De: Any) -> tuple[np.ndarray, np.ndarray]:
    """Ce and De as matrices that fit ξ and u. Ce may leave out integrators and hidden entries."""
    C = real_matrix("Ce", Ce)
    D = real_matrix("De", De)
    if C.shape[1] in (layout.recorded, layout.visible):
        C = np.pad(C, ((0, 0), (0, layout.size - C.shape[1])))
    for name, matrix, width, signal in ("Ce", C, layout.size, "ξ"), ("De", D, layout.m, "u"):
        if matrix.shape == (len(C), width):
            continue
        hint = "" if layout.lags is None else " ξ stacks the past inputs, then the past outputs."
        raise DeclarationError(
            f"`{name}` is {shape_of(matrix)}, but it must be {len(C)} × {width}: a row for "
            f"each entry of e and a column for each of the {width} entries of {signal}.{hint} "
            "H2Bound.lqr(Q, R) builds both from weights."
        )
    return C, D
