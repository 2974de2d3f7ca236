"""Reading COMTRADE records (IEEE C37.111) with the `comtrade` library.

A record is a .cfg file with a .dat file beside it, or one .cff file that holds both. The table has
the columns of the .dat file: the sample's number, its time, the analog channels and the status
channels. The analog values are scaled as the record says, and are not converted between primary and
secondary.

The library fills a record that is cut short with zeros, works in single precision unless it is told
otherwise, and knows a missing value only in one spelling. This module allows for each.
"""

import itertools
import os
import re
from typing import Any

import numpy as np

from topodsl.data.files.guards import check_cells, file_bytes, optional_module, parsing
from topodsl.data.files.table import Table
from topodsl.data.files.text import decoded, plain_text
from topodsl.errors import FileError

_CONFIGURATION = re.compile(rb"(?i)[^\r\n]*\r*\n *\d{1,9} *, *(\d{1,9}) *A *, *(\d{1,9}) *D")
"""The start of a .cfg file: the station, and then the numbers of channels."""
_SECTION = re.compile(rb"(?i)(?:\xef\xbb\xbf)?--- *file type: *(\w+)[^\n]*--- *\r?\n")
"""The line that opens a part of a .cff file."""
_WHOLE_SECOND = re.compile(r"(?m)^([\d/]+, *\d+:\d+:\d+) *$")
"""A date and time without the fraction that the library needs."""
_LEADING_NAMES = ["sample number", "sample time"]
_TIME_POSITION = 1
_MISSING_VALUE = "99999"
"""How a text record marks a missing value from 1999 on. An empty field does so too."""


def is_comtrade(source: str, content: bytes) -> bool:
    """Whether the file is a .cff, a .cfg, or a .dat that has its .cfg beside it."""
    if _SECTION.match(content) or _CONFIGURATION.match(content):
        return True
    if not source.lower().endswith(".dat"):
        return False
    configuration = _beside(source, ".cfg")
    return configuration is not None and bool(_CONFIGURATION.match(file_bytes(configuration)))


def read_comtrade(source: str, content: bytes, encoding: str | None) -> Table:
    library = optional_module(source, "comtrade", "comtrade")
    configuration, samples = _parts(source, content)
    text = decoded(plain_text(source, configuration, encoding))
    text = _WHOLE_SECOND.sub(r"\1.000000", text)
    counts = _CONFIGURATION.match(text.encode())
    if counts is None:
        raise FileError(f"{source} has no COMTRADE configuration: export it again.")
    width = len(_LEADING_NAMES) + int(counts[1]) + int(counts[2])
    check_cells(source, width)

    with parsing(f"{source} is a damaged COMTRADE record"):
        settings = library.Cfg(ignore_warnings=True)
        settings.read(text)
        _, declared = settings.sample_rates[-1]
        check_cells(source, width * declared)
        record = library.Comtrade(
            use_numpy_arrays=True, use_double_precision=True, ignore_warnings=True
        )
        is_text = settings.ft.upper() == "ASCII"
        record.read(text, _text_samples(source, samples, settings) if is_text else samples)

    # Only the first sample can have the time 0, so later zeros are the library's filling.
    count = len(np.trim_zeros(record.time, "b"))
    if count < 2:
        raise FileError(f"{source} holds fewer than two samples: export it again.")
    remarks = []
    if count < declared:
        remarks.append(f"{source} is cut short: it holds {count} of its {declared} samples.")
    columns = [np.arange(1, declared + 1), record.time, *record.analog, *record.status]
    return Table(
        source,
        [column[:count] for column in columns],
        rows=range(1, count + 1),
        headings=[[*_LEADING_NAMES, *record.analog_channel_ids, *record.status_channel_ids]],
        faults=_at_other_rates(settings.sample_rates, count),
        clocks=dict.fromkeys(range(width), _TIME_POSITION),
        units={_TIME_POSITION: "s"},
        remarks=remarks,
    )


def _parts(source: str, content: bytes) -> tuple[bytes, bytes]:
    """The configuration and the samples, whichever of the record's files `content` is."""
    if _SECTION.match(content):
        return _sections(source, content)
    is_configuration = _CONFIGURATION.match(content) is not None
    ending = ".dat" if is_configuration else ".cfg"
    other = _beside(source, ending)
    if other is None:
        raise FileError(
            f"{source} is half of a COMTRADE record. Put its {ending} file beside it, under the "
            f"same name and not compressed."
        )
    if is_configuration:
        return content, file_bytes(other)
    return file_bytes(other), content


def _beside(source: str, ending: str) -> str | None:
    """The file of the same name with this ending, in either case."""
    stem, _ = os.path.splitext(os.path.expanduser(source))
    return next(filter(os.path.isfile, (stem + ending, stem + ending.upper())), None)


def _sections(source: str, content: bytes) -> tuple[bytes, bytes]:
    """The configuration and the samples of a .cff file. The samples come last."""
    configuration = b""
    for opening, following in itertools.pairwise(_SECTION.finditer(content)):
        if opening[1].upper() == b"CFG":
            configuration = content[opening.end() : following.start()]
        if following[1].upper() == b"DAT":
            return configuration, content[following.end() :]
    raise FileError(f"{source} is a COMTRADE record with no samples: export it again.")


def _text_samples(source: str, samples: bytes, settings: Any) -> list[str]:
    """The whole lines of a text record, with each missing value as the library knows it."""
    text = decoded(plain_text(source, samples, None)).replace(" ", "").rstrip("\x1a\0")
    lines = text.split()
    _, declared = settings.sample_rates[-1]
    first_value = len(_LEADING_NAMES)
    first_status = first_value + settings.analog_count
    width = first_status + settings.status_count
    if lines and not text.endswith("\n"):
        is_short = lines[-1].rstrip(",").count(",") + 1 < width
        if is_short or len(lines) < declared:  # The file may end within a number.
            lines.pop()
    missing = "" if settings.rev_year == "1991" else _MISSING_VALUE
    whole_lines = []
    for row, line in enumerate(lines[:declared], 1):
        fields = line.split(",")
        if len(fields) < width or any(fields[width:]):
            raise FileError(
                f"{source}, sample {row}: it has {len(fields)} fields where the configuration has "
                f"{width}. Check that the .cfg and the .dat file belong together."
            )
        analog = [field or missing for field in fields[first_value:first_status]]
        whole_lines.append(",".join(fields[:first_value] + analog + fields[first_status:width]))
    return whole_lines


def _at_other_rates(sample_rates: list[list[Any]], count: int) -> dict[int, str]:
    """The faults of the samples that are not at the record's commonest rate."""
    rates = np.zeros(count)
    for rate, last in reversed(sample_rates):
        rates[:last] = rate
    distinct, counts = np.unique(rates, return_counts=True)
    usual = distinct[np.argmax(counts)]
    faults: dict[int, str] = {}
    for rate in distinct[distinct != usual]:
        fault = f"it is sampled at {rate:g} Hz, and most of the record at {usual:g} Hz"
        faults |= dict.fromkeys(np.flatnonzero(rates == rate).tolist(), fault)
    return faults
