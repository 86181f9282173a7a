"""The stored form of a bundle, key by key, and the migrations from its earlier versions.

Each estimator and controller method gives the schema of its own part, as `stored`. Any change to a
key, here or there, needs a new `VERSION` and a migration to it.
"""

from __future__ import annotations

import string
from collections.abc import Callable
from typing import Any

from .._agent.node import AgentDesign
from .._agent.signatures import SigningKeys
from .._codecs import (
    FLOAT,
    FLOATS,
    INT,
    INTS,
    OBJECT,
    SPARSE,
    TEXT,
    Codec,
    by_number,
    optional,
    record,
    tuple_of,
)
from .._control.interface import Controller
from .._control.reference import ReferenceModel
from .._control.safety import Predecessor
from .._errors import InputError
from .._estimators.schemas import ROUTING_TABLE
from .._methods import CONTROLLERS, DETECTORS, ESTIMATORS, Registry
from .._model.plant import Offset
from .members import AgentBundle, Member, Peer, PlantBundle

VERSION = 2

_REFERENCE = record(
    ReferenceModel,
    dict.fromkeys(["states", "inputs"], INTS)
    | dict.fromkeys(["A", "B", "start", "gain", "knots", "values", "feedforward_gain"], FLOATS),
)
_PREDECESSOR = record(Predecessor, {"place": INT, "motions": FLOATS, "clearance": optional(FLOAT)})


def _installed(methods: Registry[Any], kind: object) -> Any:
    if kind not in methods.kinds:
        remedy = "Install the same eigenguard here as where it was deployed"
        raise InputError(f"the {methods.key} {kind!r:.80} is unknown", field="kind", remedy=remedy)
    return methods[kind]


def _detector(data: Any) -> object:
    _installed(DETECTORS, data["kind"])
    return DETECTORS.build(data)


def _controller(kind: str) -> Codec:
    law = _installed(CONTROLLERS, kind).stored
    keys = {"kind": TEXT, "law": law, "references": tuple_of(_REFERENCE), "limits": FLOATS}
    keys |= {"schedule": optional(FLOATS), "predecessor": optional(_PREDECESSOR)}
    return record(Controller, keys | dict.fromkeys(["states", "inputs", "other_states"], INTS))


def _design(kind: str) -> Codec:
    keys: dict[str, Codec | tuple[str, Codec]] = {
        "agent": INT,
        "neighbours": tuple_of(INT),
        "inputs": INTS,
        "outputs": INTS,
        "first_output": INT,
        "kind": TEXT,
        "estimator": ("program", _installed(ESTIMATORS, kind).stored),
        "relay": ("routing", ROUTING_TABLE),
        "controller": _by_kind(_controller),
        "detector": Codec(lambda detector: detector.to_dict(), _detector),
        "feedthrough": optional(SPARSE),
        "believable": optional(FLOATS),
    }
    return record(AgentDesign, keys)


def _by_kind(schema: Callable[[str], Codec]) -> Codec:
    """A record whose other keys depend on its `kind`."""
    return Codec(
        lambda value: schema(value.kind).write(value), lambda data: schema(data["kind"]).parse(data)
    )


def _key(data: Any) -> str:
    if len(bytes.fromhex(data)) not in (0, 32):  # none is left in a bundle that is passed round
        raise ValueError
    return str(data)


_KEY = Codec(str, _key)
_PEERS = by_number(record(Peer, {"address": TEXT, "public_key": _KEY}))
_MEMBER = record(Member, {"number": INT, "address": TEXT, "secret_key": _KEY, "peers": _PEERS})
_AGENT_KEYS = {
    "member": _MEMBER,
    "names": by_number(TEXT),
    "dt": optional(FLOAT),
    "rounds": INT,
    "design": _by_kind(_design),
    "offset": optional(record(Offset, {"outputs": FLOATS, "inputs": FLOATS})),
    "signing": optional(record(SigningKeys, {"secret": _KEY, "public": by_number(_KEY)})),
}
SCHEMAS = {
    "plant": record(PlantBundle, {"member": _MEMBER, "scenario": OBJECT}),
    "agent": record(AgentBundle, _AGENT_KEYS),
}
_Z85 = string.digits + string.ascii_letters + ".-:+=^!/*?&<>()[]{}@%$#"


def migrated(content: dict[str, Any], version: int) -> dict[str, Any]:
    """A bundle's content in the layout of `VERSION`."""
    if version == 1:
        content = content | {"member": _member_1(content["member"])}
    if version == 1 and "design" in content:
        content |= {"design": _from_version_1(content["design"]), "offset": None, "signing": None}
    return content


def _member_1(member: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had the same X25519 keys in Z85, which writes four bytes as five digits."""

    def in_hex(key: str) -> str:
        groups = (reversed(key[k : k + 5]) for k in range(0, len(key), 5))
        return "".join(f"{sum(_Z85.index(d) * 85**n for n, d in enumerate(g)):08x}" for g in groups)

    peers = {
        n: p | {"public_key": in_hex(p["public_key"])} for n, p in dict(member["peers"]).items()
    }
    return member | {"secret_key": in_hex(member["secret_key"]), "peers": peers}


def _from_version_1(design: dict[str, Any]) -> dict[str, Any]:
    """Version 1 named no methods, kept the gain with the reference, and knew only exact plants."""
    program, old = dict(design["estimator"]), dict(design["controller"])
    nothing = {"shape": [0], "values": []}
    if "views" in program:
        kind, program = "resilient" if program["suspicious"] else "local", _bank_1(program)
    else:
        kind, program["other_states"] = "consensus", nothing
        if (threshold := program.pop("saturation")) is not None:
            kind, program["threshold"] = "saturation", threshold
    law = {"gain": old.pop("gain"), "neighbours": [], "integrated": []}
    old["gain"], old["feedforward_gain"] = old.pop("steering"), old.pop("feed")
    (size,) = old["start"]["shape"]  # an agent that reads no others can number its states from 0
    own = {"states": {"shape": [size], "values": list(range(size))}, "inputs": design["inputs"]}
    controller = {"law": law, "references": [old | own], "other_states": nothing, **own}
    (count,) = design["inputs"]["shape"]
    unlimited = {"shape": [count, 2], "values": ["-inf", "inf"] * count}
    controller |= {"limits": unlimited, "schedule": None, "predecessor": None}
    methods = {
        "controller": controller | {"kind": "state-feedback"},
        "detector": {"kind": "bounded"},
    }
    relay: dict[str, Any] = dict(design["relay"]) | {"signed": {}}
    relay |= {way: [m | {"signed": []} for m in relay[way]] for way in ("sends", "receives")}
    added = {"kind": kind, "feedthrough": None, "believable": None}
    return design | {"estimator": program, "relay": relay} | added | methods


def _bank_1(bank: dict[str, Any]) -> dict[str, Any]:
    def exact(observer: dict[str, Any]) -> dict[str, Any]:
        none = {"shape": [observer["gain"]["shape"][0], 0], "values": []}
        return observer | {
            "unknown": none,
            "unknown_start": none,
            "model_error": None,
            "confidence": 0,
        }

    def hypothesis(view: dict[str, Any]) -> dict[str, Any]:
        checks = [check | {"model_error": None} for check in view["checks"]]
        return view | {"others": [], "checks": checks, "enclosing": []}

    bounds = [bank["measurement_bound"]] * len(bank["rows"]["values"])
    return bank | {
        "measurement_bound": bank["rows"] | {"values": bounds},
        "observers": list(map(exact, bank["observers"])),
        "views": list(map(hypothesis, bank["views"])),
        "tuning": None,
        "own_inputs": {"shape": [0], "values": []},
        "outlasts_silence": False,
        "cruise_checks": [],
    }
