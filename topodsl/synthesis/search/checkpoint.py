"""Keep the results of a search's SDPs on disk, so that the search can be resumed.

The file holds no tree. A resumed search starts from the root, and the saved records answer the
SDPs that it has solved before. The file has four fields:

- ``problem`` tells this search from any other: the method, a hash of the structure, checksums of
  the MISDP's numbers, the link prices, and the units in which the checksums were taken.
- ``bound`` is the lower bound that was reached.
- ``records`` holds the status, the bound and the value of each SDP, without its point.
- ``incumbent`` holds the best topology with its point, in the plant's own units.

Since the file states its units, it stays valid if the scaling of the SDPs changes. Format 1 does
not state them, so `_format1_scales` works them out again.
"""

from __future__ import annotations

import logging
import math
import os
import shutil
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from scipy import linalg

from topodsl.data.json_files import Envelope
from topodsl.errors import FileError, warn
from topodsl.lmi.lowered import cost_weights
from topodsl.lmi.misdp import Misdp
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.scales import impulse_scales
from topodsl.synthesis.search.pool import Key, Record
from topodsl.synthesis.search.state import SearchState

_log = logging.getLogger(__name__)

_INTERVAL_PER_SAVE_TIME = 20
"""Saves are this many times further apart than one takes. More loses more work in a crash."""

_SAME_PROBLEM_TOLERANCE = 1e-9
"""Checksums and prices count as equal within this relative error, which forgives rounding."""

_ADVICE = "It was left as it is: pass another path, or delete it to start afresh."
_OTHER_SHAPE = "its sizes, candidate links or constraints differ"

CHECKPOINT = Envelope(
    "topodsl checkpoint",
    newest=2,
    expected=f"a topodsl checkpoint. {_ADVICE.removesuffix('.')}",
    advice=_ADVICE,
    kind_key="format",
    version_key="version",
    separators=(", ", ": "),
)


class Checkpoint:
    """The file of one search. If it exists, its records and incumbent enter ``search_state``.

    Attributes
    ----------
    bound : float
        The lower bound that an earlier run had reached.
    hint : int or None
        A topology to try first, from a file whose other results do not carry over.
    """

    def __init__(
        self, path: str | os.PathLike[str], search_state: SearchState, method: str
    ) -> None:
        self._path = Path(path)
        self._search = search_state
        self._method = method
        self._problem: dict[str, Any] = {}
        self._solves_saved = -1
        self.bound = -math.inf
        self.hint: int | None = None

        if os.path.exists(path) and (os.path.isdir(path) or os.path.getsize(path)):
            self._resume()
        else:
            self._problem = self._description(self._misdp_in(search_state.misdp.units))
        self.save(self.bound)
        self._next_save_time = 0.0  # The first SDP is saved as soon as it is solved.

    def save_if_due(self, bound: float) -> None:
        """Save if more SDPs were solved, unless the last save was too recent."""
        if self._search.solves != self._solves_saved and time.monotonic() >= self._next_save_time:
            self.save(bound)

    def save(self, bound: float) -> None:
        """Write the file, with the lower ``bound`` that this run has reached."""
        start = time.monotonic()
        # A record with a solution needed no solver, and a resumed run finds it again.
        solved = [
            record for record in self._search.pool.records.values() if record.solution is None
        ]
        content = {
            "problem": self._problem,
            "bound": repr(float(max(bound, self.bound))),
            "records": [_packed_record(record) for record in solved],
            "incumbent": self._packed_incumbent(),
        }
        CHECKPOINT.write(self._path, content)
        self._solves_saved = self._search.solves
        self._next_save_time = start + _INTERVAL_PER_SAVE_TIME * (time.monotonic() - start)

    def _packed_incumbent(self) -> dict[str, Any] | None:
        incumbent = self._search.incumbent
        if incumbent is None or incumbent.record.point is None:
            return None
        return {
            "choices": hex(incumbent.chosen),
            "record": _packed_record(incumbent.record),
            "point": (self._search.misdp.basis @ incumbent.record.point).tolist(),
        }

    def _misdp_in(self, units: np.ndarray) -> Misdp:
        """The search's MISDP, scaled by these ``units`` of [ξ; u] in place of its own."""
        misdp = self._search.misdp
        return Misdp(misdp.shared, misdp.parts, misdp.big_m, units)

    def _description(self, misdp: Misdp) -> dict[str, Any]:
        """The file's ``problem``, in the units of this ``misdp``."""
        search = self._search
        structure, sums = misdp.signature()
        links = [search.choices.option.tolist(), search.choices.required.tolist()]
        problem: dict[str, Any] = {
            "method": self._method,
            "structure": CHECKPOINT.checksum([structure, links]),  # type: ignore[arg-type]
            "units": misdp.units.tolist(),
            "sums": sums.tolist(),
            "prices": [search.fixed_price, *search.logic.prices.tolist()],
        }
        delays = self._delays()
        if delays is not None:
            problem["delays"] = delays
        return problem

    def _delays(self) -> list[list[int]] | None:
        """The delay of each candidate link, indexed [receiver, sender], if any link is late."""
        shared = self._search.misdp.shared
        if shared.layout.delays is None:
            return None
        return (shared.layout.delays * shared.choices.candidates).tolist()

    def _resume(self) -> None:
        """Check that the file belongs to this problem, and hand its results to the search."""
        search = self._search
        version, root = CHECKPOINT.read(self._path)
        try:
            content = root.value
            saved_problem = content["problem"]
            incumbent = content["incumbent"]
            misdp = self._misdp_in(self._units_of(saved_problem, version))
            self._problem = self._description(misdp)

            if version == 1 and self._differs_in_plant_set_alone(saved_problem):
                if incumbent:
                    self.hint = int(incumbent["choices"], 16) & search.logic.all_choices
                self._set_aside()
                return
            difference = self._difference(saved_problem)
            if difference:
                self._refuse(difference)

            records = [_read_record(packed) for packed in content["records"]]
            self.bound = float(content["bound"])
            if incumbent is not None:
                records.append(self._read_incumbent(incumbent, version, misdp))
                chosen = int(incumbent["choices"], 16)
        except FileError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            root.fail(f"does not hold a search ({error!r})")

        _log.info("Resuming from %s, with the results of %d SDPs.", self._path, len(records))
        for record in records:
            search.pool.add(record)
        if incumbent is not None:
            search.offer(records[-1], chosen)

    def _read_incumbent(self, incumbent: dict[str, Any], version: int, misdp: Misdp) -> Record:
        """The incumbent's record with its point. ``misdp`` is in the units of the file."""
        # Format 1 holds the point as it was scaled, and format 2 holds it in the plant's units.
        point = misdp.basis @ incumbent["point"] if version == 1 else np.array(incumbent["point"])
        record = _read_record(incumbent["record"])
        return replace(record, point=self._search.misdp.scaled(point))

    def _units_of(self, saved_problem: dict[str, Any], version: int) -> np.ndarray:
        """The file's units of [ξ; u]. A file for another ξ is refused."""
        if saved_problem.get("delays") != self._delays():
            self._refuse("its link delays differ")
        units = self._format1_units() if version == 1 else np.array(saved_problem["units"], float)
        if units.shape != self._search.misdp.units.shape:
            self._refuse(_OTHER_SHAPE)
        return units

    def _format1_units(self) -> np.ndarray:
        misdp = self._search.misdp
        layout = misdp.shared.layout
        plant_set = misdp.shared.uncertainty
        assert plant_set is not None
        if layout.size > layout.recorded or layout.q:
            self._refuse(_OTHER_SHAPE)
        signal_scales = _format1_scales(plant_set, cost_weights(misdp.parts))
        return np.append(signal_scales[layout.channel], signal_scales[: layout.m])

    def _difference(self, saved_problem: dict[str, Any]) -> str:
        """How the file's problem differs from this one, in words, or ``""`` if it does not."""
        if saved_problem["method"] != self._problem["method"]:
            return f"its method is {saved_problem['method']!r}"
        if saved_problem["structure"] != self._problem["structure"]:
            return _OTHER_SHAPE
        # Each matrix has two checksums: one of its entries, and one of their magnitudes.
        sums = np.reshape(self._problem["sums"], (-1, 2))
        saved_sums = np.reshape(saved_problem["sums"], (-1, 2))
        magnitudes = sums[:, 1:]
        if np.any(np.abs(saved_sums - sums) > _SAME_PROBLEM_TOLERANCE * magnitudes):
            if self._search.misdp.shared.factor is not None:
                return "its plant, data, bounds, weights or relaxation's centre differ"
            return "its plant, data, bounds or weights differ"
        if not self._has_same_prices(saved_problem):
            return "its link costs differ"
        return ""

    def _has_same_prices(self, saved_problem: dict[str, Any]) -> bool:
        return np.allclose(
            saved_problem["prices"], self._problem["prices"], rtol=_SAME_PROBLEM_TOLERANCE, atol=0
        )

    def _differs_in_plant_set_alone(self, saved_problem: dict[str, Any]) -> bool:
        """Whether the mismatch may be that format 1 built another set of plants from noisy data."""
        if saved_problem["method"] != self._problem["method"]:
            return False
        if len(saved_problem["prices"]) != len(self._problem["prices"]):
            return False
        # The prices of a control-aware design follow the fit.
        if self._method != "control_aware" and not self._has_same_prices(saved_problem):
            return False
        is_noisy = self._search.misdp.shared.uncertainty.multipliers > 0
        return is_noisy and bool(self._difference(saved_problem))

    def _set_aside(self) -> None:
        """Copy a file of format 1 to an unused name, since the search is about to overwrite it."""
        copy = f"{self._path}.format1"
        number = 0
        while os.path.lexists(copy):
            number += 1
            copy = f"{self._path}.format1.{number}"
        try:
            shutil.copyfile(self._path, copy)
        except OSError as error:
            raise FileError(f"Cannot copy the checkpoint to {copy}: {error.strerror}.") from error
        warn(
            f"The set of plants is no longer the one that the checkpoint {self._path} was written "
            f"for, so its bounds do not carry over. The search starts again from its best links, "
            f"and the old file is kept as {copy}."
        )

    def _refuse(self, difference: str) -> NoReturn:
        raise FileError(
            f"The checkpoint {self._path} belongs to another problem: {difference}. {_ADVICE}"
        )


def _packed_record(record: Record) -> dict[str, Any]:
    relaxed_choices = None
    if record.relaxed_choices is not None:
        relaxed_choices = [float(f"{choice:.4g}") for choice in record.relaxed_choices]
    return {
        "key": [hex(mask) for mask in record.key],
        "status": record.status,
        "bound": repr(float(record.bound)),
        "value": repr(float(record.value)),
        "guide": relaxed_choices,
    }


def _read_record(packed: dict[str, Any]) -> Record:
    key = Key(*(int(mask, 16) for mask in packed["key"]))
    relaxed_choices = None
    if packed["guide"] is not None:
        relaxed_choices = np.array(packed["guide"], dtype=float)
    return Record(
        key=key,
        status=packed["status"],
        bound=float(packed["bound"]),
        value=float(packed["value"]),
        relaxed_choices=relaxed_choices,
    )


def _format1_scales(plant_set: UncertaintySet, weights: np.ndarray | None) -> np.ndarray:
    """For each of [u; y]: its deviation under the centralized LQR for ``weights`` = [Ce De].

    These are the scales of format 1. They must always have the same digits, so this function
    shares no code with `typical_loop`, and its numbers are part of the format and not for tuning.
    """
    layout = plant_set.layout
    m = layout.m
    n = layout.size
    first_guess = impulse_scales(layout, plant_set.centre)
    outputs = len(first_guess) - m
    state_scale = first_guess[layout.channel]
    input_scale = first_guess[:m]

    cost = np.eye(n + m)
    if weights is not None and weights.any():
        first_scales = np.concatenate([state_scale, input_scale])
        scaled_weights = weights * first_scales
        cost = scaled_weights.T @ scaled_weights
        cost_on_outputs = np.diag(cost)[:n][layout.channel >= m].max()
        cost_unit = cost_on_outputs if cost_on_outputs else cost.max()
        cost = cost / cost_unit + 1e-6 * np.eye(n + m)

        # An input that costs far more than it achieves stays small.
        input_divisor = np.maximum(np.sqrt(np.diag(cost)[n:]) / 100, 1)
        input_scale = input_scale / input_divisor
        state_scale = state_scale / np.append(input_divisor, np.ones(outputs))[layout.channel]
        shrinkage = np.concatenate([state_scale, input_scale]) / first_scales
        cost = cost * np.outer(shrinkage, shrinkage)
        first_guess = np.append(input_scale, first_guess[m:])

    A, B, E = plant_set.dynamics
    A = A * state_scale / state_scale[:, None]
    B = B * input_scale / state_scale[:, None]
    E = E / state_scale[:, None]
    Q = cost[:n, :n]
    S = cost[:n, n:]
    R = cost[n:, n:]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            P = linalg.solve_discrete_are(A, B, Q, R, s=S)
            K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T)
            gramian = linalg.solve_discrete_lyapunov(A + B @ K, E @ E.T)
    except (np.linalg.LinAlgError, ValueError):
        return first_guess

    variance = np.append(np.diag(K @ gramian @ K.T), np.zeros(outputs))
    variance[layout.channel] = np.diag(gramian)
    if not np.all(np.isfinite(variance)) or variance.max() > 1e12:
        return first_guess
    return first_guess * np.sqrt(np.maximum(variance, 0.01))
