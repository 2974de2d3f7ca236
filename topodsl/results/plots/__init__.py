"""The pictures of designs and sweeps.

Each module draws from plain arrays, for the method of `Design` or `Sweep` that documents the
picture. `links` draws the topology, `gain` the entries of K, `signals` a loop over time, `poles`
its damping, `frequency` its gains, and `sweep` the cost against the number of links.

matplotlib is optional. So a function imports it only after `canvas.axes` has checked that it is
there, and checks its arguments before that, so that a bad call opens no figure.
"""
