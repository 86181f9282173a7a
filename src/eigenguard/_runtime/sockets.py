"""What links need of the system: addresses for names, sockets to wait on, and open files."""

from __future__ import annotations

import ipaddress
import select
import selectors
import socket
import sys
import threading
import time
from contextlib import suppress

from .._errors import InputError
from .members import split

_SPARE_FILES = 32
_SELECTABLE = 1024
"""`select` takes only files with lower numbers."""


class Destination:
    """Where a peer listens. A name is looked up in the background, where it stalls nothing."""

    def __init__(self, address: str) -> None:
        host, self._port = split(address)
        self.family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
        self._host = host.strip("[]")
        self._number = self._host if _is_number(self._host) else None
        self._look_up: threading.Thread | None = None

    def latest(self) -> tuple[str, int] | None:
        """The last address that was found, if any. Each call asks again, since a host may move."""
        if not (_is_number(self._host) or (self._look_up and self._look_up.is_alive())):
            self._look_up = threading.Thread(target=self._resolve, daemon=True)
            self._look_up.start()
        return None if self._number is None else (self._number, self._port)

    def _resolve(self) -> None:
        with suppress(OSError, UnicodeError):
            self._number = socket.gethostbyname(self._host)


def interface_for(host: str) -> str:
    """What to bind, for a process that others know by this host.

    Debian and its kin map a host's own name to 127.0.1.1, where no other host could reach it.
    """
    if _is_number(bare := host.strip("[]")):
        return bare
    number = socket.gethostbyname(host)
    is_local_name = host.lower().rstrip(".").rpartition(".")[2] in ("localhost", "localdomain")
    return "0.0.0.0" if ipaddress.ip_address(number).is_loopback and not is_local_name else number


def listening_at(address: str, callers: int) -> socket.socket:
    host, port = split(address)
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    both = host == "[::]" and socket.has_dualstack_ipv6()
    try:
        place = interface_for(host), port
        server = socket.create_server(place, family=family, backlog=callers, dualstack_ipv6=both)
    except (OSError, UnicodeError) as error:
        reason = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise InputError(
            f"cannot listen at {address}: {reason}",
            remedy="Stop what holds the port, or give an address of this host with --listen",
        ) from None
    server.setblocking(False)
    return server


def ready_within(
    selector: selectors.BaseSelector, seconds: float
) -> list[tuple[selectors.SelectorKey, int]]:
    """What is ready within this time, or sooner nothing. It never waits longer.

    Selectors count in whole milliseconds. On Linux the last is waited out on the selector's file.
    """
    if seconds >= 1e-3:
        return selector.select(int(1e3 * seconds) / 1e3 - 1e-6)
    if (
        sys.platform == "linux"
        and seconds > 0
        and isinstance(selector, selectors.EpollSelector)
        and (file := selector.fileno()) < _SELECTABLE
    ):
        return selector.select(0) if select.select([file], [], [], seconds)[0] else []
    if not (ready := selector.select(0)) and seconds > 0:
        time.sleep(min(seconds, 5e-5))
    return ready


def allow_open_files(count: int) -> None:
    """Raise this process's limit so that it can open so many more, or refuse."""
    if sys.platform == "win32":
        return
    import resource

    (soft, hard), needed = resource.getrlimit(resource.RLIMIT_NOFILE), count + _SPARE_FILES
    if 0 <= soft < needed:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
        except (ValueError, OSError):
            raise InputError(
                f"this takes {needed:,} open files, and the system allows {soft:,}",
                remedy="Allow more with `ulimit -n`",
            ) from None


def _is_number(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
