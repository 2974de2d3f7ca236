"""Agents, models, links, the state table and sets of plants.

Start with `state_table`, which lists the entries of the extended state ξ, and `layout`, which adds
their dynamics. The rest of the package writes a plant as a predictor Ψ on that state,
y(k) = Ψ [ξ(k); u(k)] + d(k), and a controller as u(k) = K ξ(k).

What a user declares:

- `plant`: the agents, and how many past samples describe them.
- `topology`: the links that may be built, with their costs and delays.
- `noise`: what is known of the disturbance d, and of Ψ.
- `systems`: the filters and the frequency weights.

A known model:

- `model`: the state-space matrices, and the Ψ that they imply.
- `symbols`: numbers put in for the symbols of such a model.
- `realisation`: those matrices, from a system of python-control.
- `past_outputs`: which past outputs determine the next one, for a model or for exact data.
- `exact_loop`: a model beside a controller's states, under the model's own noise.
- `other_models`: a scenario or a true plant beside them, and which noise it is costed under.

The plants that a design must hold for:

- `plant_set`: a set of predictors around a centre, and the multipliers that describe it.
- `member`: the search for a plant that lies in such a set.
- `posterior`: the distribution of plants around a least-squares fit.
- `truncation`: a long fit with only the states that its data supports.
- `lqg` and `scales`: the centre's LQG controller, and the typical size of each of its signals.
"""
