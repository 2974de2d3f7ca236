"""Modes that no gain on a topology can move, found with no SDP."""

from topodsl.analysis.fixed_modes.diagnosis import fixed_modes
from topodsl.analysis.fixed_modes.proof import Screen, proved_classic_modes
from topodsl.analysis.fixed_modes.report import FixedModes

__all__ = ["FixedModes", "Screen", "fixed_modes", "proved_classic_modes"]
