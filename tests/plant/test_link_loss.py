"""The forms in which a topology takes the loss of its links."""

import networkx as nx
import numpy as np
import pytest

from topodsl import DeclarationError, Plant, Problem, Topology

PLANT = Plant.from_state_space(0.5 * np.eye(3), np.eye(3), inputs=[1] * 3, outputs=[1] * 3)
LINKS = [(0, 1), (2, 1)]
GRAPH = nx.DiGraph([(0, 1, {"drops": 0.2}), (2, 1, {"drops": 0.5})])
MATRIX = [[0, 0, 0], [0.2, 0, 0.5], [0, 0, 0]]


def loss_of(topology):
    return Problem(PLANT, topology=topology).layout.loss


@pytest.mark.parametrize("make", [Topology, Topology.fixed])
def test_loss_takes_every_form_that_a_cost_does(make):
    assert loss_of(make(LINKS, loss=MATRIX)).tolist() == MATRIX
    assert loss_of(make(LINKS, loss={(0, 1): 0.2, (2, 1): 0.5})).tolist() == MATRIX
    assert loss_of(make(GRAPH, loss="drops")).tolist() == MATRIX
    assert np.array_equal(loss_of(make(LINKS, loss=0.3)), 0.3 * (1 - np.eye(3)))


def test_a_two_way_link_takes_the_loss_of_its_other_direction():
    topology = Topology([(0, 1)], bidirectional=True, loss={(0, 1): 0.2})
    assert loss_of(topology).tolist() == [[0, 0.2, 0], [0.2, 0, 0], [0, 0, 0]]


def test_no_loss_on_any_candidate_is_no_loss():
    assert loss_of(Topology(LINKS)) is None
    assert loss_of(Topology([(1, 0)], loss=MATRIX)) is None
    assert loss_of(Topology.fixed([], loss=0.3)) is None


@pytest.mark.parametrize(
    ("loss", "words"),
    [
        (1, "below 1"),
        (20, "Write 20 % as 0.2"),
        ({(0, 1): 0.1, (2, 1): 1.5}, "got 1.5"),
        (-0.1, "`loss`"),
        (-np.ones((3, 3)), "losses cannot be negative"),
        (np.nan, "`loss`"),
        ({(0, 1): 0.1}, "no entry"),
        (np.zeros((2, 2)), "3 agents"),
        ("drops", "networkx graph"),
    ],
)
def test_a_wrong_loss_is_refused(loss, words):
    with pytest.raises(DeclarationError, match=words):
        loss_of(Topology(LINKS, loss=loss))
