"""The running controller, and its C.

Start with `law`, the one description of a controller. The three forms are made from it:

- `controller` is the Python form that users step. It keeps its state in a `register`, passes each
  input through `actuators`, and reads the other agents' `messages`.
- `state_space` is the linear system of python-control.
- `c_export` writes the law as C tables, above the fixed code in `c_templates`.

The C repeats the Python step. Change them together: `tests/controller/test_c_export.py` holds them
equal.
"""
