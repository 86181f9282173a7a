"""Agents as processes: the highest rate in real time, latency beside bare ZeroMQ, and 25 processes.

The figures mean something only on an idle machine.
"""

import json
import multiprocessing
import os
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import zmq
from harness import EIGENGUARD, main, process, table

import eigenguard as eg
from eigenguard._agent.design import design
from eigenguard._agent.node import Node
from eigenguard._runtime.plant import SHORTEST_PERIOD

LATENCY_STEPS, TURNS = 1000, 3
SECONDS = int(os.environ.get("DURATION", "60"))
CONDUCTOR = -1


def platoon(kind, steps, vehicles=5, dt=0.01):
    document = {"platoon": {"vehicles": vehicles, "dt": dt}, "estimator": {"kind": kind}}
    if kind == "resilient":
        document["platoon"]["radar"] = "both"
        document["secure"] = ["v1", f"v{vehicles}"]
    elif kind in ("consensus", "saturation"):
        document["estimator"]["rounds"] = 5
    attacks = [{"agents": ["v2"], "kind": "zero", "start": steps // 2}]
    return eg.from_dict(document | {"attacks": attacks, "simulation": {"steps": steps}})


def launched(scenario, *flags):
    """The command's JSON, and its wall time and largest process. It writes its files, too."""
    with tempfile.TemporaryDirectory() as folder:
        eg.save(scenario, file := Path(folder, "scenario.json"))
        run = process(EIGENGUARD, "launch", file, "--json", "--out", Path(folder, "out"), *flags)
    return json.loads(run.stdout), run


def milliseconds(median, p99):
    return f"{median:.2f} / {p99:.2f}"


def realtime():
    """Five vehicles with `local` for 60 s at each of the `RATES`, up to the first with no miss.

    Beside them, what the host allows: a loop that only sleeps, and the bare ZeroMQ round.
    """

    def rows():
        for rate in map(int, os.environ.get("RATES", "1000 200 100 50").split()):
            scenario = platoon("local", steps := SECONDS * rate, dt=1 / rate)
            result, _ = launched(scenario, "--realtime")
            runtime = result["runtime"]
            certified = min(agent["steps"]["certified"] for agent in runtime["agents"].values())
            missed = runtime["missed_deadlines"], bare_misses(scenario), paced(scenario)
            yield (
                f"{steps / runtime['seconds']:.1f}",
                *(f"{count:,} of {steps:,} ({count / steps:.2%})" for count in missed),
                milliseconds(**runtime["latency_ms"]),
                f"{certified / steps:.1%}",
                result["flagged"],
            )
            if not runtime["missed_deadlines"]:
                return

    header = ["Hz", "missed deadlines", "by bare ZeroMQ", "by a loop that only sleeps"]
    table([*header, "ms, median / p99", "certified, worst agent", "flagged"], rows())


def paced(scenario, begin=lambda: None, is_answered=lambda: True):
    """The deadlines that a loop misses, on the plant's schedule and by its rule."""
    period, due, missed = scenario.plant.dt, time.perf_counter(), 0
    for _ in range(scenario.simulation.steps):
        due = max(due + period, time.perf_counter() + SHORTEST_PERIOD * period)
        begin()
        time.sleep(max(due - time.perf_counter(), 0))
        missed += not is_answered() or time.perf_counter() > due + period / 2
    return missed


def rounds_of(agent):
    """What an agent sends in each round of a step, and how many messages it then awaits."""
    rounds = []
    conversation = Node(agent).step(np.zeros(len(agent.outputs)), np.zeros(len(agent.inputs)))
    with suppress(StopIteration):
        exchange = next(conversation)
        while True:
            rounds.append((dict(exchange.outgoing), len(exchange.senders)))
            exchange = conversation.send({})
    return rounds


def bare_links(me, keys, ports, everyone_listens):
    context = zmq.Context()
    inlet = context.socket(zmq.PULL)
    inlet.curve_server, inlet.curve_secretkey = True, keys[me][1]
    ports[me] = inlet.bind_to_random_port("tcp://127.0.0.1")
    everyone_listens.wait()
    outlets = {}
    for peer in keys.keys() - {me}:
        outlet = outlets[peer] = context.socket(zmq.PUSH)
        outlet.curve_publickey, outlet.curve_secretkey = keys[me]
        outlet.curve_serverkey = keys[peer][0]
        outlet.connect(f"tcp://127.0.0.1:{ports[peer]}")
    return context, inlet, outlets


def bare_agent(me, steps, rounds, *meeting):
    """The same messages, with no estimator, checks or timeouts. A first byte gives the round."""
    context, inlet, outlets = bare_links(me, *meeting)
    early = [0] * (len(rounds) + 1)
    for _ in range(steps):
        for round, (outgoing, awaited) in enumerate([({}, 1), *rounds]):
            for peer, payload in outgoing.items():
                outlets[peer].send(bytes([round]) + payload)
            while early[round] < awaited:
                early[inlet.recv()[0]] += 1
            early[round] -= awaited
        outlets[CONDUCTOR].send(bytes(200))
    context.destroy(1000)


@contextmanager
def bare_plant(scenario, steps):
    """Starts the bare agents, and gives the plant's inlet and its outlet to each."""
    designed, spawn = design(scenario), multiprocessing.get_context("spawn")
    agents = range(len(scenario.plant))
    keys = {number: zmq.curve_keypair() for number in (*agents, CONDUCTOR)}
    meeting = keys, spawn.Array("i", len(keys)), spawn.Barrier(len(keys), timeout=120)
    workers = [
        spawn.Process(
            target=bare_agent, args=(a, steps, rounds_of(designed.agent(a)), *meeting), daemon=True
        )
        for a in agents
    ]
    for worker in workers:
        worker.start()
    context, inlet, outlets = bare_links(CONDUCTOR, *meeting)
    inlet.rcvtimeo = 60_000
    yield inlet, [outlets[agent] for agent in agents]
    for worker in workers:
        worker.join()
    context.destroy(0)


def bare_round(inlet, outlets):
    """Its seconds."""
    began = time.perf_counter()
    for outlet in outlets:
        outlet.send(bytes(40))
    for _ in outlets:
        inlet.recv()
    return time.perf_counter() - began


def bare_latency(scenario):
    with bare_plant(scenario, LATENCY_STEPS) as links:
        seconds = [bare_round(*links) for _ in range(LATENCY_STEPS)]
    return 1e3 * np.quantile(seconds, [0.5, 0.99])


def bare_misses(scenario):
    with bare_plant(scenario, 1 + scenario.simulation.steps) as (inlet, outlets):
        bare_round(inlet, outlets)  # like step 0, it waits for the links
        owed = 0

        def begin():
            nonlocal owed
            for outlet in outlets:
                outlet.send(bytes(40))
            owed += len(outlets)

        def is_answered():
            nonlocal owed
            while owed and inlet.poll(0):
                inlet.recv()
                owed -= 1
            return not owed

        return paced(scenario, begin, is_answered)


def latency():
    """Lock-step, five vehicles: from the measurements going out to the last command coming in."""

    def row(kind):
        scenario = platoon(kind, LATENCY_STEPS)
        # They take turns, so that a slow spell of the host hits both. The quickest of each counts.
        turns = [(launched(scenario)[0], bare_latency(scenario)) for _ in range(TURNS)]
        ours = min((run["runtime"]["latency_ms"] for run, _ in turns), key=lambda ms: ms["median"])
        bare = min((ms for _, ms in turns), key=lambda ms: ms[0])
        rounds = turns[0][0]["traffic"]["rounds_per_step"]
        ratio = f"{ours['median'] / bare[0]:.1f}×"
        return kind, rounds, milliseconds(**ours), milliseconds(*bare), ratio

    header = ["estimator", "rounds", "ms, median / p99", "bare ZeroMQ with CURVE", "ratio"]
    table(header, map(row, ["local", "kalman", "resilient", "consensus", "saturation"]))


def processes():
    """25 vehicles with `local`, in lock-step."""
    scenario = platoon("local", 1000, vehicles=25)
    (result, run), simulated = launched(scenario), eg.simulate(scenario).final_state
    runtime, final = result["runtime"], result["final"]["state"]
    row = [
        len(runtime["agents"]),
        f"{result['steps']:,}",
        runtime["missed_deadlines"],
        f"{run.seconds - runtime['seconds']:.1f}",
        milliseconds(**runtime["latency_ms"]),
        f"{run.megabytes:.0f}",
        f"{max(np.abs(final[name] - state).max() for name, state in simulated.items()):.1e}",
    ]
    header = ["agents", "steps", "missed", "s to start", "ms, median / p99", "largest process, MB"]
    table([*header, "from `simulate`"], [row])


if __name__ == "__main__":
    main({"realtime": realtime, "latency": latency, "processes": processes})
