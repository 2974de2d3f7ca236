"""A choice of one's own: which actuators to buy, with a price on each.

Each actuator is an agent with no sensor, and each sensor an agent with no actuator. An actuator
that is bought hears every sensor. One that is not hears none. The links tell which were
bought, and K does not: under output feedback an agent also acts on its own past inputs.
"""

from dataclasses import dataclass

import numpy as np

from topodsl import Context, H2Bound, Plant, Problem, Structure, Topology, gross


@dataclass(frozen=True)
class ActuatorPrices:
    """The agents that have an input cost ``prices``, in their order, if they hear anything."""

    prices: tuple[float, ...]

    def lower(self, ctx: Context) -> None:
        first, *others = np.flatnonzero(ctx.layout.outputs).tolist()
        for agent, price in zip(
            np.flatnonzero(ctx.layout.inputs).tolist(), self.prices, strict=True
        ):
            bought = ctx.delta[agent, first]
            ctx.minimize(price * bought)
            for sensor in others:
                ctx.require(ctx.delta[agent, sensor] == bought)


def rooms() -> Problem:
    """Three rooms in a row, each with a thermometer, and a place for a heater in each."""
    A = 0.99 * np.eye(3) + 0.1 * np.array([[-1, 1, 0], [1, -2, 1], [0, 1, -1]])
    sizes = {"inputs": [1, 1, 1, 0, 0, 0], "outputs": [0, 0, 0, 1, 1, 1]}
    plant = Plant.from_state_space(A, 0.5 * np.eye(3), **sizes)
    wires = [(sensor, heater) for sensor in (3, 4, 5) for heater in (0, 1, 2)]
    return Problem(plant, topology=Topology(wires)).add(Structure(gross), H2Bound.lqr(1, 1))


if __name__ == "__main__":
    for prices in (1, 1, 1), (2, 2, 2), (6, 6, 6), (6, 12, 7):
        design = rooms().add(ActuatorPrices(prices)).solve("codesign")
        bought = sorted({heater for _, heater in design.links})
        print(f"prices {prices}: heaters {bought}, cost {design.control_cost:.4g}", design.verify())
