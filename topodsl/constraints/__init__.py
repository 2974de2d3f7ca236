"""The built-in constraints and relaxations.

Each is a frozen dataclass that uses only what a user's own constraint can use. Its ``lower`` method
writes its LMIs as block matrices, where ``None`` is the transpose of the facing block, or zero, and
``ctx.AG`` is AG + BL. Its ``verify`` method checks the same condition in NumPy, with K fixed. Start
with `Stabilize` in `stability`, and then read `H2Bound` and `Structure`.

- `stability` holds `Stabilize`, which is the paper's Theorem 1, and `DecayRate` and `Damping`.
  `topodsl.lmi.robust` adds the theorem's multipliers to any LMI that holds ``ctx.AG``.
- `performance` holds `H2Bound`, which is the paper's Lemma 1, and `HInfBound` and `HInfCost`.
- `structure` holds `Structure` and the relaxations. The paper's structure constraint is
  ``Structure(gross)``. `centre` gives the factor of a relaxation about a design.
- `inputs` limits the variance of the inputs, and `integral` adds integral action.
- `margins` holds `DiskMargin`, `ControllerPoles` and `SurviveOutage`, which have a measure and no
  LMI.
- `rules` holds `MaxIncoming`, a rule on the links alone.
- `catalogue` lists the constraints that a saved design may name.
"""
