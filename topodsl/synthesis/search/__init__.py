"""Branch and bound over the links of the MISDP.

Start with `tree`, which gives the algorithm, and then `run`, which carries out one search.

- `branching` bounds a node and splits it, by exact zeros or by relaxing the links.
- `logic` deduces what the choices made at a node imply, with no SDP.
- `heuristic` finds good topologies early, and `estimate` predicts what their SDPs will give.
- `first_designs` begins with a relaxation's centre.
- `state` holds the incumbent of one search, and `pool` the SDPs that have been solved.
- `checkpoint` keeps those on disk, and `big_m_warnings` says where an M may have mattered.

These words have one meaning throughout:

- A *choice* is one yes-or-no decision: a link, or a pair of links in a bidirectional topology.
- A *topology* settles every choice. It is held as ``chosen``, the bit mask of those that are on.
- A *cell* is a set of entries of G and L that the same links force to zero together.
- A *sequential* design chooses its links by their prices alone, and then the best gain on them.
  Codesign minimises the prices and the control cost together.
"""
