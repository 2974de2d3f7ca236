"""The methods of a design that turn its gain into running controllers."""

from __future__ import annotations

from typing import Any, overload

from topodsl.controllers.actuators import Limits
from topodsl.controllers.controller import AgentController, Controller
from topodsl.declarations.keywords import keywords_checked
from topodsl.declarations.layout import Agent
from topodsl.results.gain import LinkedGain


class Deployment(LinkedGain):
    """The part of `Design` that runs the gain, in Python or elsewhere."""

    @overload
    def controller(self, agent: None = None, *, limits: Limits = None) -> Controller: ...

    @overload
    def controller(self, agent: Agent, *, limits: Limits = None) -> AgentController: ...

    @keywords_checked
    def controller(
        self, agent: Agent | None = None, *, limits: Limits = None
    ) -> Controller | AgentController:
        """A new controller at zero history: of the whole plant, or of the one ``agent`` given.

        ``limits`` = (low, high) bounds the whole plant's u, in the recording's units. The
        certificate does not cover a saturated input.
        """
        if agent is None:
            return Controller(self.K, self.layout, self.offset, limits)
        index = self.layout.index(agent)
        return AgentController(self.K, self.layout, self.offset, self.delta, index, limits)

    @keywords_checked
    def controllers(self, *, limits: Limits = None) -> dict[Agent, AgentController]:
        """A new controller for each agent, by name or position, with ``limits`` as `controller`."""
        agents = range(self.layout.agents)
        return {self.layout.label(i): self.controller(i, limits=limits) for i in agents}

    @keywords_checked
    def to_control(self, dt: float | bool = True) -> Any:
        """The controller as a python-control system of sampling time ``dt``, from y(k) to u(k).

        Close the loop with ``sign=1``. `Controller.to_control` has the conventions.
        """
        return self.controller().to_control(dt)
