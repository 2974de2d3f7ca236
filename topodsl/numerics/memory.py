"""Refuse a problem that cannot fit in memory, before any work goes into it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from topodsl.errors import TooLargeError, out_of_memory
from topodsl.numerics.machine import available_memory

_UNCHECKED_NUMBERS = 2**22
"""Room for so few numbers is taken for granted, because asking would cost more than the work."""


def check_room(
    numbers: float, work: str, advice: str, error: type[TooLargeError] = TooLargeError
) -> None:
    """Refuse the ``work`` if the ``numbers`` that it holds at once do not fit in the free memory.

    Linux grants an allocation that it cannot back, and kills the process when the memory is used.
    So it is not enough to catch `MemoryError`.
    """
    if not numbers > _UNCHECKED_NUMBERS:
        return
    free = available_memory()
    if 8 * numbers > free:
        gigabytes = 8e-9 * min(numbers, 1e300)  # A Python integer can be too large for a float.
        raise error(
            f"{work} needs about {gigabytes:.3g} GB of memory, and "
            f"{free / 1e9:.3g} GB is available. {advice}"
        )


def check_matrices(count: float, states: int, work: str) -> None:
    """Refuse ``work`` that holds ``count`` square matrices over a loop's ``states`` at once.

    Each caller's count is the peak that `tracemalloc` shows on a swing chain, rounded down.
    """
    check_room(
        count * states**2,
        f"{work}, with {states:,} states in the loop,",
        "Use fewer agents or a shorter lag, memory or delay, or allow the process more memory.",
    )


def memory_needed(variables: int, block_sizes: Sequence[int], solver: str) -> int:
    """An estimate of the peak bytes of one SDP's solve, most of them for the Schur complement."""
    block_entries = sum(n * n for n in block_sizes)
    if solver.lower() == "qics":  # It also keeps dense copies of the denser coefficients.
        numbers = 5 * variables**2 + variables * block_entries + 60 * block_entries
    else:
        numbers = 2 * variables**2 + 24 * variables * sum(block_sizes) + 60 * block_entries
    return 8 * numbers


def check_sdp_memory(variables: int, blocks: Sequence[int], solver: str) -> None:
    """Refuse an SDP with so many ``variables``, and LMIs of these sizes, if it cannot fit."""
    check_room(
        memory_needed(variables, blocks, solver) / 8,
        f"One SDP of this problem has about {variables:,} variables and",
        'Use method="descent", which needs no SDP.',
    )


@contextmanager
def memory_errors_named() -> Iterator[None]:
    """Turn a failed allocation into a `TooLargeError`, where `keywords_checked` does not."""
    try:
        yield
    except TooLargeError:
        raise
    except MemoryError as error:
        raise out_of_memory(error) from error
