"""The two ways to extend the language, and the one place that calls a constraint."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

from topodsl.errors import DeclarationError, ExtensionError
from topodsl.lowering.context import Context, SharedVariables
from topodsl.lowering.lowered import LoweredConstraint


@runtime_checkable
class Constraint(Protocol):
    """A small immutable object that adds its part of the MISDP.

    It may also have ``verify(self, proof: Proof) -> bool``, which `Design.verify` then calls, and
    ``measure(self, loop: ClosedLoop)``, by which descent and refinement then hold it.
    """

    def lower(self, ctx: Context) -> None: ...


@runtime_checkable
class Relaxation(Protocol):
    """Convex conditions on G under which LG⁻¹ keeps the zeros of L."""

    def restrict(self, ctx: Context) -> None: ...


def name_of(extension: object) -> str:
    return str(getattr(extension, "__name__", type(extension).__name__))


def check_protocol(extension: Any, kind: str, method: str) -> None:
    """Refuse an object that lacks ``method``, naming both."""
    name = name_of(extension)
    if isinstance(extension, type) and hasattr(extension, method):
        raise ExtensionError(f"{name} is a class: pass an instance, as in {name}(...).")
    if isinstance(extension, str) or not callable(getattr(extension, method, None)):
        shown = repr(extension) if isinstance(extension, str) else name
        hint = " Wrap it: Structure(...)." if hasattr(extension, "restrict") else ""
        raise ExtensionError(
            f"{shown} is not a {kind}: it has no method {method}(self, ctx).{hint}"
        )


def call(name: str, method: Callable[[Context], object], ctx: Context) -> None:
    """Run an extension's method, and put its ``name`` on whatever goes wrong."""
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
    """Each constraint's class name, numbered from its second use."""
    names = [name_of(constraint) for constraint in constraints]
    counts = [names[: k + 1].count(name) for k, name in enumerate(names)]
    return [name if n == 1 else f"{name}_{n}" for name, n in zip(names, counts, strict=True)]


def lower_all(
    shared: SharedVariables, constraints: Sequence[Constraint]
) -> list[LoweredConstraint]:
    """Where another constraint's disturbance sets the scale of G, the first is told of none."""
    parts = [
        LoweredConstraint(*pair) for pair in zip(labels(constraints), constraints, strict=True)
    ]
    for part in parts:
        undisturbed = shared.noise_level is not None and part is parts[0]
        call(f"{part.name}.lower", part.constraint.lower, Context(shared, part, undisturbed))
    return parts
