"""Run each agent in its own process, one of them in C, with some of their messages dropped.

The main process plays an oven of three zones. It gives each agent its reading and takes its input
through a pipe, which stands for the wiring. The agents send each other bytes over UDP, on 127.0.0.1
alone. Each link loses a fifth of its messages, and zone 0's is dead for a while. The middle zone's
agent is the exported C, or Python like the others if there is no C compiler.
"""

import ctypes
import multiprocessing
import random
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from topodsl import H2Bound, Integral, Plant, Problem, Topology

A = np.array([[0.92, 0.03, 0], [0.03, 0.89, 0.03], [0, 0.03, 0.92]])
B = 0.1 * np.eye(3)
ROOM = 20.0
SETPOINT = np.array([60.0, 70, 65])
STEPS = 300
LOSS = 0.2
OUTAGE = range(15, 80)
LONGEST_PACKET = 1024
BOUNDS = {"limits": (0, 100), "rate": 5}
COMPILER = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
PATIENCE = 60
"""The seconds that a process waits for another before it gives up."""

FIRMWARE = """
#include "oven_agent1.h"

static oven_agent1_state state;

int start(double u, double y)
{
    return oven_agent1_self_test(&state) == 0 && oven_agent1_reset(&state, &u, &y, NULL);
}

int pack(double y, unsigned char *bytes)
{
    return (int)oven_agent1_pack(&state, &y, NULL, NULL, bytes);
}

void unpack(const unsigned char *bytes, int size)
{
    oven_agent1_unpack(&state, bytes, (size_t)size);
}

double step(double y, double setpoint)
{
    double u;
    oven_agent1_step(&state, &y, NULL, &setpoint, NULL, &u);
    return u;
}

int is_down(int link)
{
    return state.link[link].down;
}
"""
"""What the middle zone's engineer writes around the exported code."""


def design_for_late_links():
    """A design for links between neighbours that take up to one sample."""
    oven = Plant.from_state_space(A, B, np.eye(3), inputs=[1, 1, 1], outputs=[1, 1, 1])
    links = Topology.fixed([(0, 1), (1, 0), (1, 2), (2, 1)], delay=1)
    return Problem(oven, topology=links).add(H2Bound.lqr(1, 0.1), Integral(0.05)).solve("descent")


class PythonZone:
    """A zone's agent in Python."""

    def __init__(self, agent):
        self.agent = agent

    def start(self):
        self.agent.reset(u=0, y=ROOM)

    def packet(self, y):
        return self.agent.message(y).to_bytes()

    def step(self, y, packets, setpoint):
        # A packet names its sender, so each link takes its own from the same list.
        u = self.agent.step(y, dict.fromkeys(self.agent.senders, packets), setpoint)
        return u.item(), self.agent.down


class CZone:
    """The middle zone's agent in C, with the same three methods."""

    def __init__(self, design, folder):
        design.export_c(folder, "oven", **BOUNDS)
        (folder / "firmware.c").write_text(FIRMWARE)
        sources = "firmware.c", "oven_agent1.c", "oven_agent1_self_test.c"
        command = [COMPILER, "-shared", "-fPIC", *sources, "-o", "firmware.so"]
        subprocess.run(command, cwd=folder, check=True)
        self.path = str(folder / "firmware.so")
        self.senders = design.controller(1).senders

    def start(self):
        self.library = ctypes.CDLL(self.path)
        self.library.step.restype = ctypes.c_double
        if not self.library.start(ctypes.c_double(0), ctypes.c_double(ROOM)):
            raise RuntimeError("The exported C failed its self-test.")

    def packet(self, y):
        buffer = ctypes.create_string_buffer(LONGEST_PACKET)
        size = self.library.pack(ctypes.c_double(y), buffer)
        return buffer.raw[:size]

    def step(self, y, packets, setpoint):
        for packet in packets:
            self.library.unpack(packet, len(packet))
        u = self.library.step(ctypes.c_double(y), ctypes.c_double(setpoint))
        down = [sender for link, sender in enumerate(self.senders) if self.library.is_down(link)]
        return u, tuple(down)


def wait_for(pipe):
    if not pipe.poll(PATIENCE):
        raise TimeoutError(f"Another process was silent for {PATIENCE} s.")
    return pipe.recv()


def arrived(network):
    """The packets that are waiting at a socket."""
    packets = []
    for _ in range(100):  # A flood must not keep the agent from its step.
        try:
            packets.append(network.recv(LONGEST_PACKET))
        except (BlockingIOError, ConnectionError):
            break
    return packets


def run_zone(number, zone, receivers, wiring, loss, outage):
    """One agent's whole life. It holds nothing of the design but its own controller."""
    dice = random.Random(number)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as network:
        network.bind(("127.0.0.1", 0))
        network.setblocking(False)
        zone.start()
        wiring.send(network.getsockname())
        addresses = wait_for(wiring)

        for step in range(STEPS):
            y = wait_for(wiring)
            packet = zone.packet(y)
            for receiver in receivers:
                if dice.random() >= loss and not (number == 0 and step in outage):
                    network.sendto(packet, addresses[receiver])
            wiring.send(zone.step(y, arrived(network), SETPOINT[number]))


def heat(wires):
    """Play the oven from cold, for the agents at the ends of these pipes."""
    addresses = [wait_for(wire) for wire in wires]
    for wire in wires:
        wire.send(addresses)

    rows = []
    y = np.full(3, ROOM)
    u = np.zeros(3)
    for _ in range(STEPS):
        for wire, reading in zip(wires, y, strict=True):
            wire.send(reading)
        inputs, down = zip(*map(wait_for, wires), strict=True)
        rows.append((y, inputs, down))
        y = ROOM + A @ (y - ROOM) + B @ u
        u = np.array(inputs)
    ys, us, downs = zip(*rows, strict=True)
    return np.array(ys), np.array(us), downs


def run_oven(design, loss=LOSS, outage=OUTAGE):
    """Heat the oven. Return its temperatures, its inputs, and each agent's links that were down."""
    agents = design.controllers(**BOUNDS, on_missing="hold")
    zones = [PythonZone(agent) for agent in agents.values()]
    wires = []
    processes = []
    with tempfile.TemporaryDirectory() as folder:
        if COMPILER is not None:
            zones[1] = CZone(design, Path(folder))
        try:
            for number, zone in enumerate(zones):
                ours, theirs = multiprocessing.Pipe()
                receivers = list(design.graph.successors(number))
                arguments = number, zone, receivers, theirs, loss, outage
                process = multiprocessing.Process(target=run_zone, args=arguments, daemon=True)
                process.start()
                processes.append(process)
                wires.append(ours)
            return heat(wires)
        finally:
            for process in processes:
                process.join(1)
                process.terminate()


if __name__ == "__main__":
    design = design_for_late_links()
    print(f"The middle zone runs in {'Python' if COMPILER is None else 'C'}.")
    for title, trouble in ("no loss", (0, ())), ("with loss", (LOSS, OUTAGE)):
        y, u, down = run_oven(design, *trouble)
        held = sum(len(senders) for step in down for senders in step)
        print(
            f"{title}: {held} of {STEPS * len(design.links)} messages held, "
            f"IAE {np.abs(y - SETPOINT).sum():.0f}, final temperatures {y[-1].round(2)}"
        )
