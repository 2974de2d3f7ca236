"""The one place that talks to SDP solvers, and checks what they say.

Start with `program`, which says what goes in and what comes out, and then read `solve` in
`dispatch`. It runs a *backend*, which offers its points and duals to the `Referee` of `check`.
Only what passes that check reaches the caller.

The backends are `native`, `qics_backend` and `mosek_backend`. The native one is an interior-point
method, with its parts in five more modules:

- `scaling` keeps the Nesterov-Todd scaling of the iterate.
- `sparsity` finds the structure of the coefficients, once for each program.
- `outer_products` adds to that the coefficients of a product with full matrices on both sides.
- `schur` uses that structure to assemble and factor the Newton system, once in each iteration.
- `kernels` holds the compiled inner steps.

A backend is imported on first use, so importing this folder does not load numba.
"""

from topodsl.numerics.sdp.check import is_rough_answer
from topodsl.numerics.sdp.dispatch import choose_solver, solve
from topodsl.numerics.sdp.program import Block, Outcome, Program

__all__ = [
    "Block",
    "Outcome",
    "Program",
    "choose_solver",
    "is_rough_answer",
    "solve",
]
