"""The two types of number that the C can compute in, and how a constant is written in each."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from topodsl.errors import DeclarationError

_SHORTEST_PLAIN = 1e-4
"""A smaller constant is written with an exponent, so that its zeros need no counting."""

_LONGEST_PLAIN = 1e9
"""So is one of this size or more."""


class Precision(NamedTuple):
    """A type of number, as NumPy and as C know it."""

    dtype: type[np.floating]
    real: str
    """Its name in C."""
    limit: str
    """What starts the names of its limits in float.h."""
    suffix: str
    """What ends a constant."""
    exponent_bits: str
    nan_bits: str

    @property
    def width(self) -> int:
        """The bytes of one number."""
        return np.dtype(self.dtype).itemsize

    @property
    def largest(self) -> float:
        """The largest finite number."""
        return float(np.finfo(self.dtype).max)

    @property
    def fields(self) -> dict[str, Any]:
        """What the templates need to know of it."""
        return {
            "real": self.real,
            "LIMIT": self.limit,
            "width": self.width,
            "bits": 8 * self.width,
            "mantissa": np.finfo(self.dtype).nmant + 1,
            "exponent_bits": self.exponent_bits,
            "nan_bits": self.nan_bits,
        }

    def rounded(self, values: Any) -> np.ndarray:
        """The nearest numbers of this type, as 64-bit floats. Those too large become infinite."""
        with np.errstate(over="ignore", under="ignore"):
            return np.asarray(values).astype(self.dtype).astype(float)

    def constant(self, value: float) -> str:
        """A C constant that reads back as exactly the nearest number of this type."""
        if abs(value) >= self.largest:
            return f"{self.limit}_MAX" if value > 0 else f"-{self.limit}_MAX"
        nearest = self.dtype(self.rounded(value))
        if nearest == 0 or _SHORTEST_PLAIN <= abs(nearest) < _LONGEST_PLAIN:
            return np.format_float_positional(nearest, trim="0") + self.suffix
        return np.format_float_scientific(nearest, trim="0") + self.suffix


FLOAT64 = Precision(
    dtype=np.float64,
    real="double",
    limit="DBL",
    suffix="",
    exponent_bits="UINT64_C(0x7FF0000000000000)",
    nan_bits="UINT64_C(0x7FF8000000000000)",
)
FLOAT32 = Precision(
    dtype=np.float32,
    real="float",
    limit="FLT",
    suffix="f",
    exponent_bits="0x7F800000u",
    nan_bits="0x7FC00000u",
)


def checked_precision(dtype: Any) -> Precision:
    """The precision that ``dtype`` names, as text or as a type of NumPy."""
    for precision in FLOAT64, FLOAT32:
        is_named = isinstance(dtype, str) and dtype == precision.dtype.__name__
        if is_named or (isinstance(dtype, type | np.dtype) and np.dtype(dtype) == precision.dtype):
            return precision
    raise DeclarationError(f'`dtype` must be "float64" or "float32"; got {dtype!r}.')
