"""A long log is factored in blocks, and gives what the same log gives when it is written out."""

import dataclasses
import tracemalloc

import networkx as nx
import numpy as np
import pytest
from feedback_logs import logged
from scipy import signal
from trials import run, with_warnings, zones

from topodsl import (
    Confidence,
    Data,
    EnergyBound,
    Neighbours,
    Plant,
    Posterior,
    SampleBound,
    TooLargeError,
    record,
)
from topodsl.identification.identification import Identification

pytestmark = pytest.mark.filterwarnings("ignore::topodsl.DataWarning")
LEVEL = Posterior(0.95)


def first_order(samples, count=3, delay=0):
    u, load = np.random.default_rng(0).standard_normal((2, samples, count))
    late = signal.lfilter([0] * delay + [1], [1], u, axis=0)
    return u, signal.lfilter([0, 0.1], [1, -0.9], late + 0.3 * load, axis=0)


def plain(lag="auto", count=2, **options):
    return Plant([1] * count, [1] * count, lag, **options)


def in_episodes():
    rng = np.random.default_rng(0)
    u, y = run(zones(process_cov=1e-3, sensor_cov=1e-3), rng.standard_normal((900, 2)), rng)
    cuts = [1, 5, 200, 230, 700]
    runs = zip(*(np.split(side, cuts) for side in (u, y + 1, np.sin(np.arange(900)))), strict=True)
    return plain(), Data.from_episodes(list(runs), LEVEL)


def growing():
    truth = Plant.from_state_space([[1.6]], [[1]], [[1]], inputs=[1], outputs=[1])
    return plain(count=1), record(truth, 35, episodes=30)


def repeated():
    rng = np.random.default_rng(0)
    u, truth = rng.standard_normal((100, 2)), zones(sensor_cov=1e-3)
    return plain(1), Data.from_episodes([run(truth, u, rng) for _ in range(5)], Confidence(0.9))


CASES = {
    "episodes": in_episodes,
    "growth": growing,
    "repeated": repeated,
    "feedback": lambda: (plain(2), Data(*logged(0.03, 0, 0, 800), Confidence(0.95))),
    "dead time": lambda: (plain(), Data(*first_order(800, 2, 14), LEVEL)),
    "missed dead time": lambda: (plain(1), Data(*first_order(800, 2, 14), LEVEL)),
    "samples": lambda: (plain(1), Data(*first_order(400, 2), SampleBound(0.2))),
    "graph": lambda: (
        plain(count=4, prior=Neighbours(nx.path_graph(4))),
        Data(*first_order(600, 4), EnergyBound(1)),
    ),
    "state": lambda: (
        Plant.from_state_space(np.eye(2), np.eye(2), inputs=[1, 1], outputs=[1, 1]),
        Data(*first_order(600, 2), LEVEL),
    ),
}


def everything(plant, data):
    fit = Identification(plant, data)
    plant_set, warned = with_warnings(lambda: fit.plant_set)
    size, m = plant_set.layout.size, plant_set.layout.m
    checks = fit.cross_checks(plant_set.layout, np.zeros((m, size)), np.eye(size + m))
    numbers = [plant_set.centre, plant_set.noise @ plant_set.noise.T, fit.predictor]
    numbers += [plant_set.whitener.T @ plant_set.whitener, [check.cost for check in checks]]
    words = plant_set.layout, plant_set.assumptions, warned, [check.fit for check in checks]
    return words, numbers, dataclasses.asdict(fit.report())


@pytest.mark.parametrize("case", CASES)
def test_blocks_change_no_result(case, shrink):
    plant, data = CASES[case]()
    words, numbers, report = everything(plant, data)
    shrink(short_log_rows=100, block_numbers=1, minimax_entries=0, minimax_equations_per_round=100)
    other_words, other_numbers, other_report = everything(plant, data)
    assert other_words == words
    for other, number in zip(other_numbers, numbers, strict=True):
        assert other == pytest.approx(number, rel=1e-6, abs=1e-9)
    for name, value in report.items() if not report["exact"] else ():
        tolerance = 3e-3 if name == "least_sample_bound" else 1e-5
        close = pytest.approx(value, rel=tolerance) if isinstance(value, float) else value
        assert other_report[name] == close, name


def test_a_long_log_is_factored_once_within_a_few_times_its_size(caplog):
    u, y = first_order(100_000)
    fit, layout = Identification(plain(2, 3), Data(u, y, LEVEL)), plain(2, 3).layout
    tracemalloc.start()
    try:
        with caplog.at_level("INFO", "topodsl"):
            centre = fit.plant_set.centre
            checks = fit.cross_checks(layout, np.zeros((3, 12)), np.eye(15))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 5 * (u.nbytes + y.nbytes) and caplog.text.count("Factoring") == 1
    Z, Y = layout.regressors(u, y)
    assert centre == pytest.approx(np.linalg.lstsq(np.c_[Z, np.ones(len(Z))], Y)[0][:-1].T)
    assert len(checks) == 3


def test_a_fit_that_cannot_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr("topodsl.identification.identification.available_memory", lambda: 5e7)
    u, y = first_order(50_000)
    for plant, noise in (plain(300, 3), LEVEL), (plain(10, 3), SampleBound(1)):
        with pytest.raises(TooLargeError, match="50,000 samples needs about .* shorter lag"):
            _ = Identification(plant, Data(u, y, noise)).plant_set
