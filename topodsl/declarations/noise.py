"""What is known of the disturbance d in y(k) = Ψ [ξ(k); u(k)] + d(k), and of Ψ itself."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from topodsl.declarations.arrays import real_number, semidefinite
from topodsl.declarations.keywords import keywords_checked
from topodsl.errors import DeclarationError


@keywords_checked
@dataclass(frozen=True, eq=False)
class EnergyBound:
    """DDᵀ ⪯ d·I, or DDᵀ ⪯ d for a matrix, where D holds the disturbance of every sample."""

    d: float | np.ndarray

    def __post_init__(self) -> None:
        matrix = isinstance(self.d, list | tuple) or np.ndim(self.d) > 0
        d = semidefinite("d", self.d) if matrix else real_number("d", self.d, zero=True)
        object.__setattr__(self, "d", d)


@keywords_checked
@dataclass(frozen=True)
class SampleBound:
    """‖d(k)‖ ≤ d for every sample. Each robust LMI gets one multiplier per sample."""

    d: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "d", real_number("d", self.d, zero=True))


@keywords_checked
@dataclass(frozen=True)
class Confidence:
    """(Ψ − Ψ̂) ZZᵀ (Ψ − Ψ̂)ᵀ ⪯ χ²(level) · Σ̂: a confidence region of the least-squares fit.

    The guarantee is statistical and asymptotic, and assumes white equation error.
    """

    level: float

    def __post_init__(self) -> None:
        level = real_number("level", self.level)
        if level >= 1:
            raise DeclarationError(
                f"`level` is a probability between 0 and 1, such as 0.95; got {level:g}."
            )
        object.__setattr__(self, "level", level)


@keywords_checked
@dataclass(frozen=True)
class NormBound:
    """The prior ΨΨᵀ ⪯ psi·I on the unknown dynamics, in the units of the data."""

    psi: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "psi", real_number("psi", self.psi))


Noise = EnergyBound | SampleBound | Confidence


def noise_models(noise: Any) -> tuple[Noise, ...]:
    """``None``, one model or several, as a tuple."""
    models = _several(noise)
    for model in models:
        if not isinstance(model, Noise):
            hint = " It is a prior: pass Plant(prior=...)." if isinstance(model, NormBound) else ""
            raise DeclarationError(
                "`noise` takes EnergyBound(d), SampleBound(d), Confidence(level), a list of "
                f"them, or None for noise-free data; got {model!r}.{hint}"
            )
    return models


def priors(prior: Any) -> tuple[NormBound, ...]:
    """``None``, one prior or several, as a tuple."""
    models = _several(prior)
    for model in models:
        if not isinstance(model, NormBound):
            hint = " It describes noise: pass Data(noise=...)." if isinstance(model, Noise) else ""
            raise DeclarationError(f"`prior` takes NormBound(psi) or None; got {model!r}.{hint}")
    return models


def _several(value: Any) -> tuple[Any, ...]:
    if value is None:
        return ()
    return tuple(value) if isinstance(value, list | tuple) else (value,)
