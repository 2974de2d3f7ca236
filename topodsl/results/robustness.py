"""The methods of a design that say how much its loop can bear."""

from __future__ import annotations

from topodsl.results.gain import LinkedGain


class Robustness(LinkedGain):
    """The part of `Design` that reports margins and poles."""

    def margin_summary(self) -> list[tuple[str, str]]:
        """The rows that a printed design shows of its margins. Not part of the stable interface."""
        return []

    def warn_of_thin_margin(self) -> None:
        """Called once a solve has returned this design. Not part of the stable interface."""
