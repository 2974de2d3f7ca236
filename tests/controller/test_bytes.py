"""Messages as bytes: their layout, and all that must count as no message."""

import pickle
import struct
import zlib
from dataclasses import replace

import numpy as np
import pytest

from controller.test_filters import filtered
from controller.test_tracking import integrating
from topodsl import DataError, Design, H2Bound, Plant, Problem, Topology, Washout
from topodsl.controller.messages import Message


def sealed(body):
    return body + struct.pack("<I", zlib.crc32(body))


def is_heard(data, design=None):
    receiver = (design or integrating()).controller(1, on_missing="hold")
    receiver.step(20, {0: data})
    return receiver.down == ()


def test_the_layout_and_the_identity_of_a_design_never_change():
    sender = integrating().controller(0)
    sender.reset(u=40, y=25, step=7)
    sender.step(26, setpoint=28)
    head = struct.pack("<BBHIII", 1, 8, 0, 0x42A65E99, 8, 7)
    values = struct.pack("<5d", 41 - 40, 27 - 25, 26 - 28, 28 - 25, 27)
    assert sender.message(27, applied=41).to_bytes() == sealed(head + values)


def test_values_of_four_bytes_are_accepted():
    message = integrating().controller(0).message(21.5, applied=48)
    head = b"\x01\x04" + message.to_bytes()[2:16]
    narrow = sealed(head + struct.pack("<5f", -2, 1.5, 0, 0, 21.5))
    inputs = [integrating().controller(1).step(20, {0: given}) for given in (message, narrow)]
    assert inputs[0] == inputs[1] != 50


def test_bytes_that_are_short_long_or_damaged_anywhere_count_as_missing():
    data = integrating().controller(0).message(21).to_bytes()
    spoilt = [data[:size] for size in range(len(data))] + [data + b"\0", sealed(data)]
    spoilt += [data[:n] + bytes([data[n] ^ 1 << n % 8]) + data[n + 1 :] for n in range(len(data))]
    spoilt += [sealed(b"\x02" + data[1:-4]), sealed(b"\x01\x02" + data[2:26])]
    assert not is_heard(spoilt)
    for form in bytes, bytearray, memoryview:
        assert is_heard([*spoilt, form(data)])
    with pytest.raises(DataError, match="lacks a message from .*damaged"):
        integrating().controller(1).step(20, {0: data[:-1]})


def test_bytes_of_another_design_or_sender_count_as_missing():
    design = integrating()
    others = [
        replace(design, gain=design.K * (1 + 1e-12)),
        replace(design, offset=(np.full(2, 50.0), np.full(2, 21.0))),
        filtered(design, None, "lag"),
    ]
    for other in others:
        assert not is_heard(other.controller(0).message(21).to_bytes())
    assert not is_heard(design.controller(1).message(21).to_bytes())
    named = replace(design, layout=replace(design.layout, names=("a", "b")))
    assert is_heard(named.controller(0, limits=(0, 60)).message(21).to_bytes())


def test_a_loaded_design_hears_the_one_that_was_saved(tmp_path):
    A = [[0.9, 0], [0.5, 0.9]]
    plant = Plant.from_state_space(A, np.eye(2), inputs=[1, 1], outputs=[1, 1], dt=0.1)
    problem = Problem(plant, topology=Topology.fixed([(0, 1)])).add(H2Bound(), Washout(2))
    design = problem.solve("descent")
    design.save(tmp_path / "design.json")
    assert is_heard(
        design.controller(0).message(1).to_bytes(), Design.load(tmp_path / "design.json")
    )


def test_a_message_keeps_its_origin_when_it_is_copied_and_needs_one():
    message = integrating().controller(0).message(21)
    assert pickle.loads(pickle.dumps(message)).to_bytes() == message.to_bytes()
    changed = message._replace(y=np.array([22.0]))
    assert changed.to_bytes() == integrating().controller(0).message(22).to_bytes()
    with pytest.raises(DataError, match="not made by an agent"):
        Message(np.zeros(1), np.zeros(1)).to_bytes()
