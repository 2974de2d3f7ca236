"""Recordings, their files and their screening.

Start at `data`, which holds the public `Data`. A recording is one or more *episodes*, each an
unbroken run of inputs u, outputs y and measured signals w.

- `episodes` checks the arrays and frames that the user passes.
- `offsets` turns the `offset` that the user declares into a level for each signal.
- `sampling` describes the steps of a time column.
- `files/` reads a recording from a file.
- `screening/` looks for suspect samples, such as dropouts and stuck sensors.
- `json_files` reads and writes the checked JSON in which designs and checkpoints are saved.
"""
