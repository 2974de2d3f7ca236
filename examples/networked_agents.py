"""Run each agent in its own process, with messages as JSON over UDP and some of them dropped.

The main process plays an oven of three zones. It gives each agent its reading and takes its input
through a pipe, which stands for the wiring. The agents talk to each other through sockets on
127.0.0.1 alone. Each link loses a fifth of its messages, and zone 0's is dead for a while.
"""

import json
import multiprocessing
import random
import socket

import numpy as np

from topodsl import H2Bound, Integral, Plant, Problem, Topology

A = np.array([[0.92, 0.03, 0], [0.03, 0.89, 0.03], [0, 0.03, 0.92]])
B = 0.1 * np.eye(3)
ROOM = 20.0
SETPOINT = np.array([60.0, 70, 65])
STEPS = 300
LOSS = 0.2
OUTAGE = range(15, 80)
PATIENCE = 60
"""The seconds that a process waits for another before it gives up."""


def design_for_late_links():
    """A design for links between neighbours that take up to one sample."""
    oven = Plant.from_state_space(A, B, np.eye(3), inputs=[1, 1, 1], outputs=[1, 1, 1])
    links = Topology.fixed([(0, 1), (1, 0), (1, 2), (2, 1)], delay=1)
    return Problem(oven, topology=links).add(H2Bound.lqr(1, 0.1), Integral(0.05)).solve("descent")


def wait_for(pipe):
    if not pipe.poll(PATIENCE):
        raise TimeoutError(f"Another process was silent for {PATIENCE} s.")
    return pipe.recv()


def arrived(network, senders):
    """The messages that are waiting at a socket, by sender. ``senders`` is keyed by address."""
    messages = {sender: [] for sender in senders.values()}
    for _ in range(100):  # A flood must not keep the agent from its step.
        try:
            packet, address = network.recvfrom(4096)
        except (BlockingIOError, ConnectionError):
            break
        if address in senders:
            messages[senders[address]].append(json.loads(packet))
    return messages


def run_agent(agent, receivers, wiring, loss, outage):
    """One agent's whole life. It holds nothing of the design but its own controller."""
    dice = random.Random(agent.agent)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as network:
        network.bind(("127.0.0.1", 0))
        network.setblocking(False)
        wiring.send(network.getsockname())
        addresses = wait_for(wiring)
        senders = {addresses[sender]: sender for sender in agent.senders}

        agent.reset(u=0, y=ROOM)
        for step in range(STEPS):
            y = wait_for(wiring)
            packet = agent.message(y).to_json().encode()
            for receiver in receivers:
                if dice.random() >= loss and not (agent.agent == 0 and step in outage):
                    network.sendto(packet, addresses[receiver])
            u = agent.step(y, arrived(network, senders), setpoint=SETPOINT[agent.outputs])
            wiring.send((u, agent.down))


def run_oven(design, loss=LOSS, outage=OUTAGE):
    """Heat the oven from cold. Return its temperatures, its inputs, and each agent's ``down``."""
    agents = design.controllers(limits=(0, 100), rate=5, on_missing="hold")
    wires = []
    processes = []
    rows = []
    try:
        for name, agent in agents.items():
            ours, theirs = multiprocessing.Pipe()
            arguments = agent, list(design.graph.successors(name)), theirs, loss, outage
            process = multiprocessing.Process(target=run_agent, args=arguments, daemon=True)
            process.start()
            processes.append(process)
            wires.append(ours)
        addresses = [wait_for(wire) for wire in wires]
        for wire in wires:
            wire.send(addresses)

        y = np.full(3, ROOM)
        u = np.zeros(3)
        for _ in range(STEPS):
            for wire, agent in zip(wires, agents.values(), strict=True):
                wire.send(y[agent.outputs])
            inputs, down = zip(*map(wait_for, wires), strict=True)
            rows.append((y, np.concatenate(inputs), down))
            y = ROOM + A @ (y - ROOM) + B @ u
            u = np.concatenate(inputs)
    finally:
        for process in processes:
            process.join(1)
            process.terminate()
    ys, us, downs = zip(*rows, strict=True)
    return np.array(ys), np.array(us), downs


if __name__ == "__main__":
    design = design_for_late_links()
    for title, trouble in ("no loss", (0, ())), ("with loss", (LOSS, OUTAGE)):
        y, u, down = run_oven(design, *trouble)
        held = sum(len(senders) for step in down for senders in step)
        print(
            f"{title}: {held} of {STEPS * len(design.links)} messages held, "
            f"IAE {np.abs(y - SETPOINT).sum():.0f}, final temperatures {y[-1].round(2)}"
        )
