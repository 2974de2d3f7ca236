"""What can be said of a given gain on a given plant. Nothing here designs a gain or solves an SDP.

Start with `closed_loop`, whose `ClosedLoop` is what most of the other modules take.

Margins:

- `margins` gathers all the margins of a loop, and prints them. `modes` does that for its poles.
- `broken_loop` breaks a loop at the plant's inputs, at its outputs or at its links, in state space.
- `loop_response` is the frequency response that the margins and the outages of a loop share.
  `sensitivity` makes of it the response at such a break.
- `controller_response` and `controller_poles` describe the controller alone.
- `disk_margin` computes the disk margin, and the terms by which descent raises it. `disk_proof`
  checks one with no grid of frequencies, and `disk_probe` looks for a thin one in a large loop.
- `delay_margin` counts the samples of delay that a loop bears, and `delayed_loops` confirms them.
- `poles` gives the damping of the poles, and `outages` their decay with links down.
  `outage_screen` finds the slow poles of many outages from one response of the intact loop.
  `supported_poles` says which poles of a long fit count.

Lost messages:

- `lossy_loop` gives the second moments of a loop whose links lose messages, on the matrices of
  `loss_wiring` and by a `covariance_map`. `loss_proof` checks them on another model, and
  `loss_margin` finds the most loss that a loop bears.

Certificates:

- `certificate` holds what is needed to check a gain again, and lists the steps of that check.
- `proof` is one constraint's share of it, with the test of a robust Lyapunov inequality.
- `promise` bounds the cost on most plausible plants, from seeded draws of them.

The folder `fixed_modes` finds the modes that no gain on a topology can move.
"""
