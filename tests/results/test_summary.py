"""What a printed design says, and how a printed problem warns."""

import warnings

import numpy as np
import pytest
from cases import zones

from topodsl import Data, DataWarning, H2Bound, Plant, Posterior, Problem


def test_the_assumptions_include_what_a_scenario_adds():
    model, data = zones(noise=Posterior(0.9))
    problem = Problem(Plant([1, 1], [1, 1], 1), data, scenarios=[data, model])
    design = problem.add(H2Bound.lqr(1, 0.1)).solve("descent")
    own = problem.uncertainty.assumptions
    assert "The plant is linear, of lag 1." in own and design.assumptions[: len(own)] == own
    further = design.assumptions[len(own) :]
    assert "In scenario 2: The model is exact." in further
    assert all(line.startswith("In scenario 2: ") and line in repr(design) for line in further)


@pytest.mark.parametrize(("effort", "worse"), [(0.01, False), (100, True)])
def test_a_promise_that_is_worse_than_no_control_says_so(effort, worse):
    """Dear inputs leave the gain less to win than the uncertainty of the fit adds."""
    rng = np.random.default_rng(0)
    u, y = rng.standard_normal(300), np.zeros(300)
    for k in range(299):
        y[k + 1] = 0.9 * y[k] + 0.1 * u[k] + 0.1 * rng.standard_normal()
    problem = Problem(Plant([1], [1], 1), Data(u, y, Posterior(0.95)))
    design = problem.add(H2Bound.lqr(1, effort)).solve("descent")
    assert design.K.any() and (design.control_cost > design.open_loop_cost) == worse
    remark = f"worse than no control, which costs {design.open_loop_cost:.6g}"
    assert (remark in repr(design)) == worse


def too_short_a_lag():
    rng = np.random.default_rng(0)
    u, y = rng.standard_normal(300), np.zeros(300)
    for k in range(1, 299):
        y[k + 1] = 0.5 * y[k] - 0.8 * y[k - 1] + u[k] + 0.1 * rng.standard_normal()
    return Problem(Plant([1], [1], 1), Data(u, y, Posterior(0.95))).add(H2Bound())


@pytest.mark.parametrize(
    "ask", [repr, lambda p: p.uncertainty, lambda p: p.fixed_modes(), lambda p: p.solve("descent")]
)
def test_a_warning_points_at_the_line_of_the_user(ask):
    with pytest.warns(DataWarning) as caught:
        ask(too_short_a_lag())
    assert {item.filename for item in caught} == {__file__}


@pytest.mark.parametrize(("action", "shown"), [("ignore", False), ("error", True)])
def test_a_printed_problem_obeys_the_warning_filters_but_never_raises(action, shown):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter(action)
        assert "subject to" in repr(too_short_a_lag())
    assert bool(caught) == shown
