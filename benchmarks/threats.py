"""What a design for takeover costs on the platoon, beside one for attacks on sensors."""

import json
import os
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from harness import EIGENGUARD, main, process, table

import eigenguard as eg

THREATS = ("sensors", "takeover")


def platoon(vehicles, threat, steps=1500):
    return {"platoon": {"vehicles": vehicles}, "threat": threat, "simulation": {"steps": steps}}


def planning():
    """10,000 vehicles, as whole processes."""

    def row(threat):
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder, "platoon.json")).write_text(json.dumps(platoon(10_000, threat)))
            run = process(EIGENGUARD, "plan", file, "--json", repeats=2)
        plan = json.loads(run.stdout)
        return threat, len(plan["secure"]), plan["optimal"], f"{run.seconds:.1f}"

    table(["threat", "secure", "proven", "seconds"], map(row, THREATS))


def traffic():
    """The mean error in the last third, and the bytes of the agent that sends most."""

    def row(vehicles, threat):
        run = eg.simulate(eg.from_dict(platoon(vehicles, threat)))
        sent = run.traffic.max_bytes_per_agent_step
        return vehicles, threat, f"{run.estimation_error.tail_mean:.3f}", sent

    rows = (row(vehicles, threat) for vehicles in (5, 50, 1000) for threat in THREATS)
    table(["vehicles", "threat", "mean error", "bytes"], rows)


def step():
    """Five vehicles as processes in lock-step; the quickest median of three runs."""
    runs = [
        [eg.launch(eg.from_dict(platoon(5, threat, 1000))).runtime for threat in THREATS]
        for _ in range(3)
    ]
    times = [min(run.latency_ms["median"] for run in each) for each in zip(*runs, strict=True)]
    rows = ((t, f"{ms:.2f}", f"{ms / times[0]:.2f}×") for t, ms in zip(THREATS, times, strict=True))
    table(["threat", "ms a step", "over sensors"], rows)


if __name__ == "__main__":
    main({"planning": planning, "traffic": traffic, "step": step})
