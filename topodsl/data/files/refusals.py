"""Naming the formats that are not read, each with what to do instead.

A format is known by its first bytes, or a zip archive by a member. One that has no signature is
known by the ending of its name, and only if its content is not text.
"""

import re
from collections.abc import Collection
from pathlib import Path
from typing import NoReturn

from topodsl.errors import FileError

_SAVE = "Save it as CSV, .xlsx, .mat, Parquet or .npz."
_EXPORT = "Export the signals as CSV from the program that wrote it."
_UNPACK = "Unpack it first."
_MDF = "an ASAM MDF file. Export the signals at one rate as CSV or .mat, as asammdf can."
_PSSE = "a PSS/E channel file. Export its channels as CSV or .xlsx, as PSS/E's dyntools can."
_TDM = "half of an NI TDM pair (.tdm and .tdx). Save it as TDMS or CSV, as DIAdem can."
_TOPICS = "Export its topics at one rate as CSV"
_PICKLE = f"a Python pickle, which is never loaded, since it can run code. {_SAVE}"

_BY_SIGNATURE = {
    rb"\xd0\xcf\x11\xe0": f"an old .xls workbook, or one with a password. {_SAVE}",
    rb"\x93NUMPY": "a single .npy array. Pass its columns to `Data(u, y)`, or use numpy.savez.",
    rb"%PDF-": f"a PDF. {_SAVE}",
    rb"version https://git-lfs": "a Git LFS pointer, not the recording. Run `git lfs pull`.",
    rb"(?:MDF {5}|UnFinMF )\d\.\d": _MDF,
    rb"SQLite format 3\0": (
        "an SQLite database. Export one table as CSV, or the topics if it is a ROS 2 bag."
    ),
    rb".{4}Standard (?:Jet|ACE) DB": "an Access database. Export one table as CSV or .xlsx.",
    rb"#ROSBAG V": f"a ROS bag. {_TOPICS}, as `rostopic echo -b BAG -p TOPIC` does.",
    rb"\x89MCAP": f"an MCAP file, such as a ROS 2 bag. {_TOPICS}, as PlotJuggler can.",
    rb"ULog\x01\x12\x35": f"a PX4 ULog file. {_TOPICS}, as pyulog's ulog2csv does.",
    rb"LOGG.\0\0\0": "a Vector BLF log of bus frames. Decode its signals, and save them as CSV.",
    rb"FuP_pHyS": _PSSE,
    rb".{0,200}<usi:tdm": _TDM,
    rb"TDSh.{3}\0": "the index of a TDMS file. Give the .tdms file beside it.",
    rb"ARROW1\0|FEA1\0": "an Arrow or Feather file. Save it as Parquet.",
    rb"CDF[\x01\x02\x05]": "a classic netCDF file. Convert it with `nccopy -k nc4`, or to CSV.",
    rb"\x0e\x03\x13\x01": "an HDF4 file. Convert it to HDF5, as h4toh5 does.",
    rb"\x80[\x04\x05]\x95": _PICKLE,
    rb"RIFF.{4}WAVE": "a WAV file. Load it with scipy.io.wavfile, and pass it to `Data(u, y)`.",
    rb"\x89PNG|\xff\xd8\xff": f"a picture. {_EXPORT}",
    rb"7z\xbc\xaf\x27\x1c": f"a 7-Zip archive. {_UNPACK}",
    rb"Rar!\x1a\x07": f"a RAR archive. {_UNPACK}",
    rb".{257}ustar[\0 ]": f"a tar archive. {_UNPACK}",
}
_BY_MEMBER = {
    "META-INF/manifest.xml": "an OpenDocument file, such as an .ods. Save it as .xlsx or CSV.",
    "xl/workbook.bin": "a binary Excel workbook (.xlsb). Save it as .xlsx or CSV.",
    "Index/Document.iwa": "an Apple Numbers file. Export it as .xlsx or CSV.",
    "simulink/blockdiagram.xml": "a Simulink model, not a recording. Log its signals to a .mat.",
    "modelDescription.xml": "an FMU, which is a model. Simulate it, and save the result as CSV.",
    "[Content_Types].xml": f"an Office or MATLAB document that is no workbook. {_EXPORT}",
}
_BY_ENDING = {
    ".mf4": _MDF,
    ".mdf": _MDF,
    ".out": f"a simulator's binary output, such as {_PSSE}",
    ".outx": _PSSE,
    ".tdx": _TDM,
    ".pkl": _PICKLE,
    ".pickle": _PICKLE,
    ".pl4": f"an ATP-EMTP result. {_EXPORT}",
    ".psout": f"a PSCAD result. {_EXPORT}",
    ".raw": f"a raw binary file, such as a SPICE result. {_EXPORT}",
    ".dbf": f"a dBASE table, such as a FactoryTalk log. {_SAVE}",
    ".svd": f"a TwinCAT Scope file. {_EXPORT}",
    ".svdx": f"a TwinCAT Scope file. {_EXPORT}",
    ".dxd": f"a Dewesoft file. {_EXPORT}",
    ".d7d": f"a Dewesoft file. {_EXPORT}",
    ".wfm": f"an oscilloscope's waveform. {_EXPORT}",
    ".trc": f"an oscilloscope's waveform. {_EXPORT}",
}
_MARKUP = (
    (rb"\s*<(?:\?xml|!doctype|html|table)", b">", "XML or HTML, whatever its name"),
    (rb'\s*(?:\{\s*"|\[\s*[\[{])', (b"}", b"]"), "JSON"),
)
"""How each kind of text that is no table starts and ends, and its name."""

_HEAD_BYTES = 1024
"""How many first bytes tell the format. They hold every signature."""
_BYTES_PER_CONTROL_BYTE = 50
"""Text has at most one control byte in this many. A lower value reads more binary files as text."""
_BYTES_PER_ODD_BYTE = 10
"""Text that is padded with zeros has at most one byte in this many that is not printable ASCII."""


def refuse_by_signature(source: str, content: bytes) -> None:
    for signature, description in _BY_SIGNATURE.items():
        if re.match(signature, content, re.DOTALL):
            _refuse(source, description)


def refuse_by_member(source: str, members: Collection[str]) -> None:
    for member, description in _BY_MEMBER.items():
        if member in members:
            _refuse(source, description)


def refuse_unless_text_table(source: str, content: bytes) -> None:
    """Refuse a file that is in no format that is read, unless it may be a table in text."""
    head = content[:_HEAD_BYTES]
    if _is_binary(head):
        for ending in Path(source.lower()).suffixes:
            if ending in _BY_ENDING:
                _refuse(source, _BY_ENDING[ending])
        _refuse(source, f"binary, in no format that is read here. {_SAVE}")
    unmarked = head.removeprefix(b"\xef\xbb\xbf")
    tail = content[-_HEAD_BYTES:].rstrip()
    for start, end, name in _MARKUP:
        if re.match(start, unmarked, re.IGNORECASE) and tail.endswith(end):
            _refuse(source, f"{name}. {_SAVE}")


def _refuse(source: str, description: str) -> NoReturn:
    raise FileError(f"{source} is {description}")


def _is_binary(head: bytes) -> bool:
    """Text has few control bytes, and many zeros only as padding or in UTF-16 and UTF-32."""
    if head.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff")):
        return False
    if 4 * head.count(0) <= len(head):
        control_bytes = re.findall(rb"[\x01-\x08\x0e-\x19]", head)
        return len(control_bytes) > len(head) / _BYTES_PER_CONTROL_BYTE
    for encoding in ("utf-16-le", "utf-16-be"):
        text = head.decode(encoding, "replace")
        has_digits = re.search("[0-9]", text) is not None
        if has_digits and not re.search(r"[\0-\x08\x0e-\x19]", text):
            return False
    odd_bytes = re.findall(rb"[^\0\t\n\r -~]", head)
    return len(odd_bytes) > (len(head) - head.count(0)) / _BYTES_PER_ODD_BYTE
