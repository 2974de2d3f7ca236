"""The controller as C99 source, which also compiles as C++.

Start with `export`, which puts the files together. Each is a text from `templates`, filled in with
the constants and tables that `tables` makes of a law. `names` keeps the files' and functions' names
safe, `precision` writes numbers in 64 or 32 bits, and `rounding` checks that 32 are enough.
`self_test` records a run of the Python controller, for the C to repeat on its target.
"""
