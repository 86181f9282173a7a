"""Where each process of a deployment listens."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from .._errors import InputError, suggest
from .wire import PLANT

FIRST_PORT = 7400
ANY_LOOPBACK_PORT = "127.0.0.1:0"
_ADDRESS = re.compile(r"(?P<host>\w[\w.-]*|\[[0-9a-fA-F:.]+\])(:(?P<port>\d{1,5}))?", re.ASCII)
_EVERY_INTERFACE = ("0.0.0.0", "[::]")


def split(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    return host, int(port)


def completed(text: str, port: int, field: str) -> str:
    """HOST or HOST:PORT as HOST:PORT."""
    if not (match := _ADDRESS.fullmatch(text)):
        raise InputError(
            f"{text!r} is not an address",
            field=field,
            remedy="Write HOST or HOST:PORT, with an IPv6 host in brackets",
        )
    port = int(match["port"] or port)
    if not 0 < port < 2**16:
        raise InputError(f"there is no port {port}", field=field, remedy="Stay within 1 to 65535")
    return f"{match['host']}:{port}"


def assign(
    names: Sequence[str], chosen: Mapping[str, str], plant: str | None, first_port: int
) -> dict[int, str]:
    """By default all are on loopback: the plant at `first_port`, and the agents after it."""
    for name in chosen.keys() - set(names):
        remedy = suggest(name, names)
        raise InputError(f"no agent is named {name!r}", field="--address", remedy=remedy)
    wishes = [(PLANT, plant, "--plant")]
    wishes += [(number, chosen.get(name), "--address") for number, name in enumerate(names)]
    holders: dict[str, int] = {}
    for port, (number, wish, flag) in enumerate(wishes, first_port):
        field = "--port" if wish is None else flag
        address = completed("127.0.0.1" if wish is None else wish, port, field)
        if split(address)[0] in _EVERY_INTERFACE:
            remedy = "Give the address by which the others know this host"
            raise InputError(f"nobody can connect to {address}", field=field, remedy=remedy)
        if holders.setdefault(address, number) != number:
            remedy = "Give each its own port"
            raise InputError(f"two processes would share {address}", field=field, remedy=remedy)
    return {number: address for address, number in holders.items()}
