"""From a declared problem to a gain.

Start with `solve`, which runs a whole solve from top to bottom. It calls on the rest in this order:

1. `operating_points` and `declared` turn the user's declarations into a `Task`, and
   `controller_memory` chooses how many samples the controller keeps.
2. `posterior` adds a price for the error of a fit, and later checks the gain on drawn plants.
3. `methods` runs `descent/`, or `search/` on the task that `misdp_task` says the MISDP can hold.
   Each returns a `Result`: its best solution and a lower bound. On a long fit, `small_fit` steers
   descent on a truncation.
4. `finish` compares that with the gains of `baselines` and with the user's `own_gain`, and decides
   the status and the reason. `infeasibility` finds the cause if no gain exists.
5. `fast_sampling` solves again if rounding has spoilt a model's predictor.

`run`, `settings`, `progress` and `result` hold the data that these steps pass to each other.
`coupling` and `fixed_modes` answer the two questions about a problem that need no solve.
"""
