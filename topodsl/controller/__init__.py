"""The running controller, and its C.

Start with `law`, the one description of a controller, which is made from a design's `settings`. The
three forms are made from it:

- `controller` is the Python form that users step, built on `running`. It keeps its state in a
  `register`, and passes each input through its `filters` and `actuators`. An agent sends
  `messages`, as tuples or in the bytes of `wire`, and takes them from an `inbox` for each link.
- `state_space` is the linear system of python-control.
- `c` writes the law as C tables, above fixed code.

The C repeats the Python step. Change them together: the tests in `tests/controller/` hold them
equal, and so does the self-test of every export.
"""
