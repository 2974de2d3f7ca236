"""The one place that talks to SDP solvers, and checks what they say."""

from topodsl.solvers.check import is_rough_answer
from topodsl.solvers.choice import choose_solver
from topodsl.solvers.dispatch import solve
from topodsl.solvers.machine import available_memory, memory_needed, single_threaded
from topodsl.solvers.program import Block, Outcome, Program

__all__ = [
    "Block",
    "Outcome",
    "Program",
    "available_memory",
    "choose_solver",
    "is_rough_answer",
    "memory_needed",
    "single_threaded",
    "solve",
]
