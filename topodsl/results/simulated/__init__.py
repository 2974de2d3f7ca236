"""A design's controllers, run in a loop with a simulated plant and a simulated network.

Start with `loop`, which runs the samples and says why a run ended early. It joins a plant from
`plants` to the agents, whose messages cross the links of `network`.

- `signals` reads the set points, loads and other signals that a user passes.
- `cost` scores a run with the design's weights.
- `result` holds the `Simulation` that the user gets.
"""
