"""Decide which agents of a plant must communicate, and with what certified controller."""

from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.analysis.proof import Proof
from topodsl.constraints.filters import Filter, Washout
from topodsl.constraints.inputs import InputVariance
from topodsl.constraints.integral import Integral
from topodsl.constraints.margins import ControllerPoles, DiskMargin, SurviveOutage
from topodsl.constraints.performance import H2Bound, HInfBound, HInfCost
from topodsl.constraints.rules import MaxIncoming
from topodsl.constraints.stability import Damping, DecayRate, Stabilize
from topodsl.constraints.structure import Structure, block_diagonal, ferrante, gross
from topodsl.data.data import Data
from topodsl.errors import (
    BigMWarning,
    DataError,
    DataWarning,
    DeclarationError,
    ExtensionError,
    FileError,
    KeywordError,
    MarginWarning,
    MissingExtraError,
    NoControllerError,
    SolverError,
    TooLargeError,
    TopodslError,
    TopodslWarning,
)
from topodsl.lmi.context import Context
from topodsl.lmi.protocols import Constraint, Relaxation
from topodsl.plant.noise import (
    Confidence,
    EnergyBound,
    Neighbours,
    NormBound,
    Posterior,
    SampleBound,
)
from topodsl.plant.plant import Plant
from topodsl.plant.topology import Topology
from topodsl.problem import Problem
from topodsl.results.design import Design
from topodsl.results.sweep import Sweep
from topodsl.simulation import record, swing_plant

__version__ = "0.4.0"

__all__ = [
    "BigMWarning",
    "ClosedLoop",
    "Confidence",
    "Constraint",
    "Context",
    "ControllerPoles",
    "Damping",
    "Data",
    "DataError",
    "DataWarning",
    "DecayRate",
    "DeclarationError",
    "Design",
    "DiskMargin",
    "EnergyBound",
    "ExtensionError",
    "FileError",
    "H2Bound",
    "HInfBound",
    "HInfCost",
    "InputVariance",
    "Integral",
    "Filter",
    "Washout",
    "KeywordError",
    "MarginWarning",
    "MaxIncoming",
    "MissingExtraError",
    "Neighbours",
    "NoControllerError",
    "NormBound",
    "Plant",
    "Posterior",
    "Problem",
    "Proof",
    "Relaxation",
    "SampleBound",
    "SolverError",
    "Stabilize",
    "Structure",
    "SurviveOutage",
    "Sweep",
    "TooLargeError",
    "TopodslError",
    "TopodslWarning",
    "Topology",
    "block_diagonal",
    "ferrante",
    "gross",
    "record",
    "swing_plant",
]
