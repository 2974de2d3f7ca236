"""The numerical methods that the other folders share. They work on plain arrays.

Matrix equations and frequency responses:

- `lyapunov` gives the covariance and the cost of a closed loop. Start reading there.
- `riccati` gives the optimal regulator, and the worst covariance over a set of plants.
- `frequency` evaluates a frequency response, and chooses where to sample it.
- `impulse` gives an impulse response quickly, and `zeros` the zeros of its polynomial.
- `mu` bounds the structured singular value.
- `products` multiplies by large sparse matrices, with the compiled code of `sparse_kernel`.

The folder `sdp` solves semidefinite programs, and checks the answers.

The means of a run:

- `deadline` holds a time limit, and `workers` runs jobs here or on an executor. `shared_jobs` does
  that for many short jobs that use one large object.
- `machine` finds the free memory and sets the BLAS threads. `memory` refuses work that cannot fit.

`balancing`, `bisection` and `bitsets` are three small tools.
"""
