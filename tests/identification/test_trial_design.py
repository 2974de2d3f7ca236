"""Under lag="auto", the trial design finds a controller where the best predictor gives none."""

import numpy as np
import pytest
from scipy import signal

from topodsl import Data, H2Bound, Plant, Posterior, Problem

pytestmark = pytest.mark.filterwarnings("ignore::topodsl.DataWarning")


def drifting(samples, sensor, walk, slope):
    """Two sensors of one lag. The first also drifts, which the one input cannot undo."""
    rng = np.random.default_rng(0)
    u = rng.standard_normal(samples)
    noise = sensor * rng.standard_normal((samples, 2))
    y = signal.lfilter([0, 0.3], [1, -0.7], u)[:, None] + noise
    y[:, 0] += np.cumsum(walk * rng.standard_normal(samples)) + slope * np.arange(samples)
    return Data(u, y, Posterior(0.95), "mean")


def designed(data, lag):
    return Problem(Plant([1], [2], lag), data).add(H2Bound.lqr(1, 0.1)).solve("descent")


def test_cut_lags_give_a_controller_where_the_best_lags_give_none():
    data = drifting(400, sensor=0.05, walk=0.02, slope=1e-3)
    assert "cut from [4, 5]" in Problem(Plant([1], [2], "auto"), data).report().criterion
    assert designed(data, "auto").verify()
    uncut = designed(data, [4, 5])
    assert uncut.gain is None and "too few to promise" in uncut.reason


def test_a_long_fit_that_would_give_no_controller_is_rejected():
    design = designed(drifting(4000, sensor=0.1, walk=0.004, slope=5e-4), "auto")
    assert design.gain is not None and design.verify()
    assert any("only as a cross-check" in sentence for sentence in design.assumptions)


def test_a_long_fit_is_kept_if_only_its_own_gain_stabilises_it():
    """An echo after 15 samples makes the plant unstable, and the short fit cannot see it."""
    u, noise = np.random.default_rng(0).standard_normal((2, 1500))
    y = np.zeros(1500)
    for k in range(1, 1500):
        echo = y[k - 15] if k >= 15 else 0
        y[k] = 0.1 * y[k - 1] + 0.95 * echo + u[k - 1] + 0.3 * noise[k]
        u[k] -= 0.1 * y[k]
    plant = Plant([1], [1], "auto", feedthrough=False)
    assert Problem(plant, Data(u, y, Posterior(0.95))).report().long_lag == 15
