"""The protocols of constraints and relaxations, and the one place that calls their methods."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from topodsl.analysis.closed_loop import ClosedLoop, Followed, Term
from topodsl.analysis.proof import Proof
from topodsl.errors import DeclarationError, ExtensionError
from topodsl.lmi.context import Context, SharedVariables
from topodsl.lmi.lowered import LoweredConstraint
from topodsl.plant.layout import Layout, Link
from topodsl.plant.systems import InputFilter, WeightedSignal


@runtime_checkable
class Constraint(Protocol):
    """What `Problem.add` accepts: any immutable object that has a `lower` method.

    It needs no base class and no registration. Each of these further members is optional.

    ``verify(self, proof: Proof) -> bool``
        Checks a gain in NumPy. `Design.verify` calls it.
    ``measure(self, loop: ClosedLoop) -> list[tuple[float, ndarray]]``
        Gives terms that are at most 0 where the constraint holds, each with its gradient in K.
        Descent and refinement use them in place of the LMIs.
    ``measure_near_limits(self, loop: ClosedLoop) -> tuple[list, function | None]``
        Gives the terms of ``measure``, and a quicker measure of the parts that are near their
        limits at this loop, or ``None`` if none is. Descent uses that for its next few steps.
    ``loop_cost(self, loop: ClosedLoop) -> tuple[float, ndarray]``
        Gives a cost that is no LMI, and its gradient in K. The value adds to the control cost. It
        must not be negative, and ``math.inf`` rules the gain out.
    ``reached(self, loop: ClosedLoop) -> str``
        Says in words what a closed loop reaches, for the ``reason`` when the measure is not met.
    ``integrated(self, layout) -> tuple[int, ...]``
        Gives the positions in y of the outputs that the controller must integrate.
    ``filters(self, layout) -> list[InputFilter]``
        Gives the filters that go between the gain and the plant's inputs.
    ``weighted(self, layout) -> list[WeightedSignal]``
        Gives the signals that need the states of a frequency weight.
    ``implied(self, layout, declared) -> list[Constraint]``
        Gives further constraints that come with it, beside all that are ``declared``.
    ``met_without(self, layout) -> ndarray``
        Gives positions in ξ such that every gain that uses none of them meets the measure. Descent
        also starts from the best such gain.
    ``failing_together(self, layout, delta) -> list[list[Link]]``
        Gives the groups of links that may be down at once, which `Design.margins` then tries.
    ``first_design(self, layout) -> tuple[ndarray, ndarray] | None``
        Gives a gain on this ξ and its links δ, which a search tries before any others.
    ``maths: str``
        The line that a printed problem shows for a constraint with no LMI.
    ``every_scenario: bool``
        If false, the constraint holds for the main plant alone. The default is true.
    ``holds_on_any_plant: bool``
        If true, the measure depends on the gain alone, so it covers a whole set of plants.
    ``sets_margin: bool``
        If true, the constraint sets the stability margin, so a thin one gives no `MarginWarning`.
    ``limits_controller_poles: bool``
        If true, the constraint limits the controller's own poles, so `Washout` adds no limit.

    Examples
    --------
    This constraint limits the variance of the first entry of ξ.

    >>> from topodsl import H2Bound, Plant, Problem
    >>> class SmallVariance:
    ...     def lower(self, ctx):
    ...         ctx.lmi("variance", [[1.05 - ctx.X[0, 0]]])
    >>> plant = Plant.from_state_space([[0.9]], [[1.0]], inputs=[1], outputs=[1])
    >>> Problem(plant).add(H2Bound(), SmallVariance()).solve().K.round(2)
    array([[-0.68]])
    """

    def lower(self, ctx: Context) -> None:
        """Add this constraint's variables, LMIs and costs to the mixed-integer SDP.

        Parameters
        ----------
        ctx : Context
            The problem's variables, and the methods that add to it.
        """


class OptionalMembers:
    """The optional members of a `Constraint`, each with its default. An absent method is ``None``.

    The package reads these members only through this class, so a new one is added here and to the
    docstring of `Constraint`.
    """

    def __init__(self, constraint: object) -> None:
        self._constraint = constraint

    @property
    def verify(self) -> Callable[[Proof], bool] | None:
        return self._method("verify")

    @property
    def measure(self) -> Callable[[ClosedLoop], Iterable[Term]] | None:
        return self._method("measure")

    @property
    def measure_near_limits(self) -> Callable[[ClosedLoop], Followed] | None:
        """A subclass that replaces ``measure`` alone does not inherit this, which repeats it."""
        for owner in type(self._constraint).__mro__:
            if "measure_near_limits" in vars(owner):
                break
            if "measure" in vars(owner):
                return None
        return self._method("measure_near_limits")

    @property
    def loop_cost(self) -> Callable[[ClosedLoop], Term] | None:
        return self._method("loop_cost")

    @property
    def reached(self) -> Callable[[ClosedLoop], str] | None:
        return self._method("reached")

    @property
    def integrated(self) -> Callable[[Layout], Iterable[int]] | None:
        return self._method("integrated")

    @property
    def filters(self) -> Callable[[Layout], Iterable[InputFilter]] | None:
        return self._method("filters")

    @property
    def weighted(self) -> Callable[[Layout], Iterable[WeightedSignal]] | None:
        return self._method("weighted")

    @property
    def implied(self) -> Callable[[Layout, Sequence[Constraint]], Iterable[Constraint]] | None:
        return self._method("implied")

    @property
    def met_without(self) -> Callable[[Layout], np.ndarray] | None:
        return self._method("met_without")

    @property
    def failing_together(self) -> Callable[[Layout, np.ndarray], Iterable[list[Link]]] | None:
        return self._method("failing_together")

    @property
    def first_design(self) -> Callable[[Layout], tuple[np.ndarray, np.ndarray] | None] | None:
        return self._method("first_design")

    @property
    def holds_on_any_plant(self) -> bool:
        return getattr(self._constraint, "holds_on_any_plant", False)

    @property
    def maths(self) -> str:
        return getattr(self._constraint, "maths", "")

    @property
    def every_scenario(self) -> bool:
        return getattr(self._constraint, "every_scenario", True)

    @property
    def sets_margin(self) -> bool:
        return getattr(self._constraint, "sets_margin", False)

    @property
    def limits_controller_poles(self) -> bool:
        return getattr(self._constraint, "limits_controller_poles", False)

    def _method(self, name: str) -> Callable[..., Any] | None:
        member = getattr(self._constraint, name, None)
        return member if callable(member) else None


@runtime_checkable
class Relaxation(Protocol):
    """What `Structure` accepts: convex conditions on G under which LG⁻¹ keeps the zeros of L.

    Any object that has a `restrict` method is one. That method may also give G and L as
    expressions in variables of its own, through `Context.parametrise`. A member ``maths`` is the
    rule that a printed problem shows.

    Examples
    --------
    A diagonal G keeps every zero of L.

    >>> import numpy as np
    >>> from topodsl import H2Bound, Plant, Problem, Structure, Topology
    >>> class Diagonal:
    ...     def restrict(self, ctx):
    ...         for i, j in np.argwhere(~np.eye(ctx.layout.size, dtype=bool)).tolist():
    ...             ctx.require(ctx.G[i, j] == 0)
    >>> A, B = [[1.1, 0.0], [0.5, 0.9]], [[1, 0], [0, 1]]
    >>> plant = Plant.from_state_space(A, B, inputs=[1, 1], outputs=[1, 1])
    >>> problem = Problem(plant, topology=Topology.fixed([]))
    >>> bool(problem.add(Structure(Diagonal()), H2Bound()).solve().verify())
    True
    """

    def restrict(self, ctx: Context) -> None:
        """Add the conditions on G to the mixed-integer SDP.

        Parameters
        ----------
        ctx : Context
            The problem's variables, and the methods that add to it.
        """


def name_of(extension: object) -> str:
    """The ``__name__`` of a constraint or a relaxation, or else that of its class."""
    return str(getattr(extension, "__name__", type(extension).__name__))


def check_protocol(extension: Any, kind: str, method: str) -> None:
    """Refuse an object that lacks ``method``, with an error that names them both."""
    name = name_of(extension)
    if isinstance(extension, type) and hasattr(extension, method):
        raise ExtensionError(f"{name} is a class: pass an instance, as in {name}(...).")
    if isinstance(extension, str) or not callable(getattr(extension, method, None)):
        shown = repr(extension) if isinstance(extension, str) else name
        hint = " Wrap it: Structure(...)." if hasattr(extension, "restrict") else ""
        raise ExtensionError(
            f"{shown} is not a {kind}: it has no method {method}(self, ctx).{hint}"
        )


def call_extension(name: str, method: Callable[[Context], object], ctx: Context) -> None:
    """Call an extension's method. Any error that it raises is given the extension's ``name``."""
    try:
        returned = method(ctx)
    except MemoryError:
        raise
    except DeclarationError as error:
        raise type(error)(f"In {name}: {str(error).rstrip('.')}.") from error
    except Exception as error:
        raise ExtensionError(f"{name} raised {type(error).__name__}: {error}") from error
    if returned is not None:
        raise ExtensionError(
            f"{name} returned {returned!r}, which would be lost. It must return None, and add to "
            "the problem through ctx.lmi, ctx.require, ctx.minimize or ctx.zero."
        )


def labels(constraints: Sequence[object]) -> list[str]:
    """A name for each constraint: that of its class, with a number from its second use on."""
    uses: Counter[str] = Counter()
    names = []
    for constraint in constraints:
        name = name_of(constraint)
        uses[name] += 1
        names.append(name if uses[name] == 1 else f"{name}_{uses[name]}")
    return names


def lower_all(
    shared: SharedVariables, constraints: Sequence[Constraint]
) -> list[LoweredConstraint]:
    """Lower each constraint in turn. The first one is that of stability.

    If another constraint's disturbance sets the scale of G, stability is lowered with no
    disturbance, so that it does not set a second scale.
    """
    parts = [
        LoweredConstraint(name, constraint)
        for name, constraint in zip(labels(constraints), constraints, strict=True)
    ]
    for part in parts:
        undisturbed = shared.noise_level is not None and part is parts[0]
        call_extension(
            f"{part.name}.lower", part.constraint.lower, Context(shared, part, undisturbed)
        )
    return parts
