"""What a user gets back: designs, sweeps, their printouts, pictures and files.

Start with `design`, which holds the public `Design` and says how its parts fit together. Those
parts are in `gain`, `deployment`, `robustness`, `simulating` and `pictures`.

- `from_run` makes the designs from the results of a solve.
- `sweep` holds the designs over a range of link costs, and `price_range` chooses that range.
- `design_text` is the text of a printed design, and `problem_text` that of a printed problem.
- `recordings` is what a design remembers of its data.
- `simulated/` runs the controllers on a plant, and `frequency_gains` gives their gains.
- `plots/` draws the pictures, `report/` writes the HTML page, and `files/` saves a design.
"""
