"""Recognise the LMIs that need no SDP once K is fixed.

Descent evaluates a constraint at many gains. With K fixed, most LMIs only say that a matrix is
above the solution of a Lyapunov or Riccati equation, which is far quicker to solve than an SDP.
This folder finds that out from what a constraint's ``lower`` writes, so a user's constraint is
treated as a built-in one is. Start with `reading`.

- `reading` runs ``lower`` on symbols, and sums up what it wrote in a `Reading`.
- `link_variables` sets apart the variables that never touch the gain, as rules on the links.
- `formula` holds those symbols: affine expressions that are evaluated and never multiplied out.
- `forms` recognises one LMI as a Lyapunov inequality or a bound on a covariance.
- `closed_form` joins the LMIs, rows and objective of one constraint into functions of K.
"""
