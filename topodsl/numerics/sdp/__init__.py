"""The one place that talks to SDP solvers, and checks what they say."""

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
