"""The names in the exported C, which start with a name that the user chooses.

The only text from a user that reaches a file is that name, which must be an identifier, and the
agents' names, which appear in comments alone with all but harmless characters escaped.
"""

from __future__ import annotations

import re
import zlib
from typing import Any

from topodsl.errors import DeclarationError, warn
from topodsl.plant.layout import Layout

_LONGEST_NAME = 32
"""With its suffixes, a name this long is within the 63 characters that C99 tells apart."""

_LINKED_LENGTH = 31
"""A linker need only tell external names apart by so many of their first characters."""

_STANDARD_HEADERS = """
    assert complex ctype errno fenv float inttypes iso646 limits locale math setjmp signal stdalign
    stdarg stdatomic stdbit stdbool stdckdint stdcountof stddef stdint stdio stdlib stdnoreturn
    string tgmath threads time uchar wchar wctype
    alloca corecrt crtdefs endian features newlib picolibc sal strings vadefs vcruntime yvals
"""
"""The headers of ISO C, and then those that they include in the common C libraries. With the
export on the include path, its header would be read in place of one of the same name."""

_SYSTEM_HEADERS = """
    aio conio cpio dirent direct dlfcn elf err error fcntl fmtmsg fnmatch ftw getopt glob grp iconv
    ifaddrs io langinfo libgen libintl link malloc memory monetary mqueue ndbm netdb nl_types paths
    poll process pthread pwd regex sched search semaphore spawn syscall syslog tar termios ulimit
    unistd utime utmp utmpx windows winsock2 wordexp
"""
"""The usual headers of operating systems. Only a program that includes one is harmed."""

_WHOLE_FUNCTIONS = "reset", "step", "self_test"
_AGENT_FUNCTIONS = *_WHOLE_FUNCTIONS, "join", "pack", "unpack", "message", "receive"


def check_name(name: Any) -> None:
    """Refuse a name that cannot start the names of C files and functions."""
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name):
        fault = "must be an ASCII letter followed by letters, digits and underscores"
    elif len(name) > _LONGEST_NAME:
        fault = f"may have at most {_LONGEST_NAME} characters"
    elif name.lower() in _STANDARD_HEADERS.split():
        fault = f"must not be that of a standard header. Try {name + '_law'!r}"
    else:
        if name.lower() in _SYSTEM_HEADERS.split():
            warn(
                f"{name}.h hides the system's header of that name from any program that has the "
                f"export on its include path. A `name` such as {name + '_law'!r} does not."
            )
        return
    raise DeclarationError(
        f"`name` starts the names of the C files and functions, so it {fault}; got {name!r}."
    )


def unit_name(name: str, agent: int | None) -> str:
    """What starts the names of an agent's files and functions, or of the whole controller's."""
    return name if agent is None else f"{name}_agent{agent}"


def short_names(name: str, agent: int | None) -> str:
    """Macros that give a controller's functions names that any linker tells apart, if need be."""
    unit = unit_name(name, agent)
    functions = _WHOLE_FUNCTIONS if agent is None else _AGENT_FUNCTIONS
    linked = {f"{unit}_{function}"[:_LINKED_LENGTH] for function in functions}
    if len(linked) == len(functions):
        return ""
    short_unit = f"law{zlib.crc32(name.encode()):08x}"
    if agent is not None:
        short_unit += f"_{agent}"
    lines = [f"#define {unit}_{function} {short_unit}_{function}" for function in functions]
    comment = (
        f"/* A linker may read only {_LINKED_LENGTH} characters of a name, so it gets these. */"
    )
    return "\n".join(["", comment, *lines, ""])


def agent_text(layout: Layout, agent: int) -> str:
    """An agent's position and name, as text that cannot end a comment or a line."""
    if layout.names is None:
        return f"agent {agent}"
    name = layout.names[agent]
    if len(name) > _LONGEST_NAME:
        name = name[:_LONGEST_NAME] + "..."
    harmless = re.sub(r"[^A-Za-z0-9 _.,()+-]", lambda match: f"<U+{ord(match[0]):04X}>", name)
    return f'agent {agent} "{harmless}"'
