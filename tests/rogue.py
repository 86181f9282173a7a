"""A deployed agent that has been taken over: `python rogue.py BUNDLE MISCHIEF`.

It runs the real agent with the real keys, and changes what it sends to its neighbours.
"""

import math
import sys

from eigenguard._results import silent
from eigenguard._runtime.agent import agent_links, follow_plant
from eigenguard._runtime.bundles import read_bundle
from eigenguard._runtime.members import AgentBundle
from eigenguard._runtime.wire import PLANT, Kind

FROM_STEP = 5


def take_over(links, mischief):
    send, first = links.send, {}

    def altered(payload, place):
        return payload[:place] + bytes([payload[place] ^ 1]) + payload[place + 1 :]

    def misbehaving(peer, kind, stamp, payload=b""):
        if peer == PLANT or stamp[0] < FROM_STEP:
            first[peer, kind, stamp[1]] = payload
            send(peer, kind, stamp, payload)
        elif mischief == "stalls":
            send(peer, Kind.BEAT, (stamp[0], 0))
        elif kind is not Kind.DATA:
            send(peer, kind, stamp, payload) if mischief != "silent" else None
        elif mischief == "tells each another lie":
            send(peer, kind, stamp, altered(payload, 3 + peer % 4))
        elif mischief == "replays":
            send(peer, kind, stamp, first[peer, kind, stamp[1]])
        elif mischief == "floods":
            send(peer, kind, stamp, payload)
            for later in range(2000):
                send(peer, kind, (stamp[0] + 10**6 + later, 0), payload)
        elif mischief == "never ends a message":
            links.send_bytes(peer, bytes(2**21))

    links.send = misbehaving


if __name__ == "__main__":
    bundle = read_bundle(AgentBundle, sys.argv[1])
    with agent_links(bundle) as own:
        own.dial()
        take_over(own, sys.argv[2])
        follow_plant(bundle, own, math.inf, silent)
