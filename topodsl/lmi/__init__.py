"""What a constraint writes, and the mixed-integer SDP (MISDP) that is made of it.

To *lower* a constraint is to call its ``lower`` method, which writes LMIs in the paper's variables
X, G, L = KG and δ. Start with `context`, which is all that a constraint sees, and go on to `misdp`.
The LMIs of the built-in constraints are in `topodsl.constraints`, each in its ``lower`` method.

Writing a constraint:

- `protocols` says what a constraint and a relaxation must have, and calls them.
- `context` holds the variables and the methods that a constraint writes with.
- `robust` turns an LMI that holds AG + BL into the paper's LMI for a whole set of plants.
- `lowered` is the record of what one constraint wrote.
- `loop_costs` calls the costs that are no LMI, and `message_loss` is the one of lossy links.
- `task` holds the plants, constraints and links of one problem, and lowers them.

From those records to numbers, in the order of the steps:

- `affine` turns PICOS expressions into sparse matrices, and removes the equalities.
- `switches` finds the variables that each choice of links sets to zero.
- `parametrisation` gives the LMIs G·S and L·S, where S is a relaxation's own, or the one with which
  `innovations` keeps the zeros of a late link from being too strict.
- `decorrelate` changes the coordinates of ξ where its samples are nearly equal.
- `balance` scales the variables and the LMIs.
- `misdp` runs these steps, and gives the SDP of each node of a search.

From a solution back to a design: `extract` gives the gain and its certificate.

Other uses of the same records:

- `big_m` builds the paper's MISDP as a PICOS problem, and `cbf` writes that to a file.
- `link_rules` lowers the zeros and the rules on the links alone, and `link_program` finds the
  cheapest links that meet such rules. `auxiliary` settles those that have variables of their own.
- `recognise` finds the LMIs that need no SDP once K is fixed, for descent.
"""
