"""A log with hardly more equations than unknowns gets a report or a clear error."""

import numpy as np
import pytest

from topodsl import Confidence, Data, DataError, Plant, Posterior, Problem, SampleBound
from topodsl.identification.significance import largest_root

pytestmark = pytest.mark.filterwarnings("ignore::topodsl.DataWarning")


@pytest.mark.parametrize("noise", [Confidence(0.9), Posterior(0.9), SampleBound(5)])
@pytest.mark.parametrize("samples", range(11, 18))
def test_the_report_of_a_very_short_log_agrees_with_the_fit(samples, noise):
    u, y = np.random.default_rng(0).standard_normal((2, samples, 2))
    problem = Problem(Plant([1, 1], [1, 1], 2, feedthrough=True), Data(u, y, noise))
    report = problem.report()
    assert report.samples == samples
    try:
        plant_set = problem.uncertainty
    except DataError as error:
        assert str(error) in report.problems
    else:
        assert np.isfinite(plant_set.forms).all()


@pytest.mark.parametrize(("outputs", "regressors"), [(2, 10), (2, 2), (3, 7), (4, 2)])
def test_roys_root_is_covered_with_the_fewest_degrees_of_freedom(outputs, regressors):
    rng = np.random.default_rng(0)
    residuals = rng.standard_normal((4000, outputs, outputs))
    errors = rng.standard_normal((4000, outputs, regressors))
    roots = np.linalg.norm(np.linalg.solve(residuals, errors), 2, axis=(1, 2)) ** 2
    bound = largest_root(0.9, outputs, regressors, freedom=outputs)
    assert 0.9 <= np.mean(roots <= bound) < 0.999
