"""Modes on or outside the unit circle that no gain on a topology can move, found with no SDP.

A *classic* fixed mode is an eigenvalue of A + BK for every K that the links allow. A
*design-dependent* one is fixed only among the gains that a relaxation can certify.

Start with `diagnosis`, whose `fixed_modes` builds the report that users see. It rests on:

- `graph`, which splits A + BK into diagonal blocks, and lists the closed sets of G;
- `scan`, which goes through those sets and blocks;
- `numeric`, which finds the fixed modes of a block in floating point;
- `symbolic`, which does so for a model with symbols, by way of `modular` and `expressions`;
- `exceptions`, which finds the values of the symbols that fix a further mode, by way of
  `loop_equations`, `common_roots` and `polynomials`;
- `remedies`, which finds links that remove the modes;
- `nearby`, which finds a plant with fixed modes that noisy data cannot rule out;
- `report`, which holds the result and puts its causes in words.

A solve uses two other tests. `proof` shows with no tolerance that a topology has no design, and
`obstacles` finds what rules out every topology.
"""

from topodsl.analysis.fixed_modes.diagnosis import fixed_modes
from topodsl.analysis.fixed_modes.proof import Screen, proved_classic_modes
from topodsl.analysis.fixed_modes.report import FixedModes

__all__ = ["FixedModes", "Screen", "fixed_modes", "proved_classic_modes"]
