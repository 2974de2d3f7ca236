"""From a recording to a fit and a set of plants.

Start with `identification`, whose `Identification` is what a `Problem` holds for a recording. Then
read `equations`, which states the regression that everything else rests on.

The fit
    `experiment` picks the regressors at a given lag, `equations` fits them, and `windows` supplies
    their samples. `regression` has the least squares, and `autoregression` the model of a signal
    for feedforward. `coupling` reads the paper's η off the fit.
Tests of the recording
    `excitation` asks whether it determines the plant, `feedback` whether it was taken in closed
    loop, and `residual_tests` whether its residual contradicts what was declared. `significance`
    has the distributions that these use.
The choice of lag
    `lags` looks for an exact fit, and else asks `criteria` for the best lags by AIC or BIC. Under
    `Posterior`, `long_fit` looks for a much longer lag, and `trial_design` checks that the choice
    suits a controller.
The set of plants
    `plant_sets` makes it from the noise model: one plant, a posterior, or the ellipsoids of
    `worst_case`. `assumptions` says in words what it rests on.
What is said of a design, or before one
    `regularisation` tries gains on a posterior, `cross_checks` runs a gain on other fits,
    `noise_limits` finds the most noise that can be certified, and `report` gathers the facts.
"""
