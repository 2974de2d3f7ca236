"""Keep the results of a search's SDPs on disk. Resuming replays the search against them."""

from __future__ import annotations

import logging
import math
import os
import shutil
import time
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from topodsl.data.json_files import Envelope
from topodsl.errors import FileError, warn
from topodsl.lmi.balance import cost_weights
from topodsl.lmi.misdp import Misdp
from topodsl.synthesis.search.format1 import format1_scales
from topodsl.synthesis.search.pool import Key, Record
from topodsl.synthesis.search.state import SearchState

_log = logging.getLogger(__name__)

_ADVICE = "It was left as it is: pass another path, or delete it to start afresh."
_OTHER_SHAPE = "its sizes, candidate links or constraints differ"
CHECKPOINT = Envelope(
    "topodsl checkpoint",
    newest=2,
    expected=f"a topodsl checkpoint. {_ADVICE[:-1]}",
    advice=_ADVICE,
    kind_key="format",
    version_key="version",
    separators=(", ", ": "),
)


class Checkpoint:
    """The file of one search.

    The file states the units in which it describes its problem, and holds its incumbent in the
    plant's own units. So it stays valid if the scaling of the SDPs changes.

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
        self._path, self._search_state, self._method = Path(path), search_state, method
        self.bound, self._due, self._saved = -math.inf, 0.0, -1
        self.hint: int | None = None
        if os.path.exists(path) and (os.path.isdir(path) or os.path.getsize(path)):
            self._resume()
        else:
            self._describe(search_state.misdp.units)
        self.save(self.bound)
        self._due = 0.0

    def tick(self, bound: float) -> None:
        """Save if more SDPs were solved, but spend at most a twentieth of the time on saving."""
        if self._search_state.solves != self._saved and time.monotonic() >= self._due:
            self.save(bound)

    def save(self, bound: float) -> None:
        start, search_state = time.monotonic(), self._search_state
        records = [item for item in search_state.pool.records.values() if item.solution is None]
        content: dict[str, Any] = {
            "problem": self._problem,
            "bound": repr(float(max(bound, self.bound))),
            "records": [_written(record) for record in records],
            "incumbent": None,
        }
        if (best := search_state.incumbent) is not None and best.record.point is not None:
            content["incumbent"] = {
                "choices": hex(best.chosen),
                "record": _written(best.record),
                "point": (search_state.misdp.basis @ best.record.point).tolist(),
            }
        CHECKPOINT.write(self._path, content)
        self._saved, self._due = search_state.solves, start + 20 * (time.monotonic() - start)

    def _describe(self, units: np.ndarray) -> Misdp:
        """Describe the problem in these ``units`` of [ξ; u], and return its master in them."""
        search_state, ours = self._search_state, self._search_state.misdp
        misdp = Misdp(ours.shared, ours.parts, ours.big_m, units)
        structure, sums = misdp.signature()
        links = [search_state.choices.option.tolist(), search_state.choices.required.tolist()]
        self._problem: dict[str, Any] = {
            "method": self._method,
            "structure": CHECKPOINT.checksum([structure, links]),  # type: ignore[arg-type]
            "units": units.tolist(),
            "sums": sums.tolist(),
            "prices": [search_state.fixed_price, *search_state.logic.prices.tolist()],
        }
        if (delays := self._delays()) is not None:
            self._problem["delays"] = delays
        return misdp

    def _delays(self) -> list[list[int]] | None:
        """The delay of each candidate link, indexed [receiver, sender], if any link is late."""
        shared = self._search_state.misdp.shared
        delays = shared.layout.delays
        return None if delays is None else (delays * shared.choices.candidates).tolist()

    def _resume(self) -> None:
        search_state, (version, root) = self._search_state, CHECKPOINT.read(self._path)
        try:
            content = root.value
            stored, best = content["problem"], content["incumbent"]
            if stored.get("delays") != self._delays():
                self._refuse("its link delays differ")
            units = self._format1_units() if version == 1 else np.array(stored["units"], float)
            if units.shape != search_state.misdp.units.shape:
                self._refuse(_OTHER_SHAPE)
            misdp = self._describe(units)
            if version == 1 and self._differs_in_plants_alone(stored):
                self.hint = best and int(best["choices"], 16) & search_state.logic.all_choices
                self._set_aside()
                return
            if difference := self._difference(stored):
                self._refuse(difference)
            records = [_read(item) for item in content["records"]]
            self.bound = float(content["bound"])
            if best is not None:
                point = misdp.basis @ best["point"] if version == 1 else np.array(best["point"])
                records.append(
                    replace(_read(best["record"]), point=search_state.misdp.scaled(point))
                )
                chosen = int(best["choices"], 16)
        except FileError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            root.fail(f"does not hold a search ({error!r})")
        _log.info("Resuming from %s, with the results of %d SDPs.", self._path, len(records))
        for record in records:
            search_state.pool.add(record)
        if best is not None:
            search_state.offer(records[-1], chosen)

    def _format1_units(self) -> np.ndarray:
        misdp = self._search_state.misdp
        layout, plant_set = misdp.shared.layout, misdp.shared.uncertainty
        assert plant_set is not None
        if layout.size > layout.recorded or layout.q:
            self._refuse(_OTHER_SHAPE)
        signals = format1_scales(plant_set, cost_weights(misdp.parts))
        return np.append(signals[layout.channel], signals[: layout.m])

    def _difference(self, stored: dict[str, Any]) -> str:
        ours = self._problem
        if stored["method"] != ours["method"]:
            return f"its method is {stored['method']!r}"
        if stored["structure"] != ours["structure"]:
            return _OTHER_SHAPE
        sums = np.reshape(ours["sums"], (-1, 2))
        if np.any(np.abs(np.reshape(stored["sums"], (-1, 2)) - sums) > 1e-9 * sums[:, 1:]):
            return "its plant, data, bounds or weights differ"
        return "" if self._same_prices(stored) else "its link costs differ"

    def _same_prices(self, stored: dict[str, Any]) -> bool:
        return np.allclose(stored["prices"], self._problem["prices"], rtol=1e-9, atol=0)

    def _differs_in_plants_alone(self, stored: dict[str, Any]) -> bool:
        """Whether the mismatch may be that format 1 built another set of plants from noisy data."""
        noisy, ours = self._search_state.misdp.shared.uncertainty.multipliers, self._problem
        alike = stored["method"] == ours["method"] and len(stored["prices"]) == len(ours["prices"])
        # The prices of a control-aware design follow the fit.
        alike = alike and (self._method == "control_aware" or self._same_prices(stored))
        return bool(noisy and alike and self._difference(stored))

    def _set_aside(self) -> None:
        names = (f"{self._path}.format1{f'.{k}' if k else ''}" for k in count())
        copy = next(name for name in names if not os.path.lexists(name))
        try:
            shutil.copyfile(self._path, copy)
        except OSError as error:
            raise FileError(f"Cannot copy the checkpoint to {copy}: {error.strerror}.") from error
        warn(
            f"The set of plants is no longer the one that the checkpoint {self._path} was written "
            f"for, so its bounds do not carry over. The search starts again from its best links, "
            f"and the old file is kept as {copy}."
        )

    def _refuse(self, difference: str) -> None:
        raise FileError(
            f"The checkpoint {self._path} belongs to another problem: {difference}. {_ADVICE}"
        )


def _written(record: Record) -> dict[str, Any]:
    guide = None if record.guide is None else [float(f"{size:.4g}") for size in record.guide]
    return {
        "key": [hex(mask) for mask in record.key],
        "status": record.status,
        "bound": repr(float(record.bound)),
        "value": repr(float(record.value)),
        "guide": guide,
    }


def _read(item: dict[str, Any]) -> Record:
    key = Key(*(int(mask, 16) for mask in item["key"]))
    guide = None if item["guide"] is None else np.array(item["guide"], dtype=float)
    return Record(key, item["status"], float(item["bound"]), float(item["value"]), guide)
