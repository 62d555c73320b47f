"""Learn on a PLC over OPC UA. It needs `pip install asyncua`.

The PLC has an object `Ilc` with four variables. The client writes `Input` and raises `Request` by one. The
PLC then runs the trial, writes `Output`, and sets `Done` to `Request`. Counters, unlike flags, never let an
old output pass for a new one. `opc_ua_plc.py` simulates such a PLC:

    python tuning/opc_ua_plc.py opc.tcp://127.0.0.1:4840 &
    python tuning/opc_ua.py opc.tcp://127.0.0.1:4840 rig.json

Run it again after a break, and it goes on. The command can use this file too:

    OPC_UA_URL=opc.tcp://127.0.0.1:4840 jilc rig run DIR --machine tuning/opc_ua.py:run --timeout 60

On a real network, add the client's `set_security_string` and `set_user`.
"""

import functools
import os
import sys
import time
from pathlib import Path

import numpy as np
from asyncua import ua
from asyncua.sync import Client, SyncNode, ThreadLoop

import jilc

NAMESPACE = "urn:jilc:example"
PATIENCE = 30.0


def trial(url: str, u: np.ndarray) -> np.ndarray:
    """It connects for each trial, so a session cannot lapse while the update is computed."""
    with ThreadLoop() as loop, Client(url, tloop=loop) as client:
        space = client.get_namespace_index(NAMESPACE)
        given, request, done, measured = (
            client.nodes.objects.get_child([f"{space}:Ilc", f"{space}:{name}"])
            for name in ("Input", "Request", "Done", "Output")
        )
        wait_for(done, number := request.read_value())  # An earlier client's trial may be under way.
        given.write_value(ua.Variant(u.tolist(), ua.VariantType.Double))
        request.write_value(ua.Variant(number + 1, ua.VariantType.UInt32))
        wait_for(done, number + 1)
        return np.array(measured.read_value())


def wait_for(counter: SyncNode, number: int) -> None:
    end = time.monotonic() + PATIENCE
    while counter.read_value() != number:
        if time.monotonic() > end:
            raise TimeoutError(f"The PLC did not finish request {number}")
        time.sleep(0.01)


def run(u: np.ndarray) -> np.ndarray:
    return trial(os.environ["OPC_UA_URL"], u)


def learn(url: str, file: Path) -> jilc.Rig:
    reference = np.sin(np.linspace(0, np.pi, 51)) ** 2
    fresh = jilc.Rig(jilc.PDILC(0.6, 0.9), reference, limits=jilc.Limits(u_min=-3, u_max=3), max_step=1)
    rig = jilc.Rig.load(file) if file.exists() else fresh
    print(rig.run(functools.partial(trial, url), 30, save=file, progress=lambda _, text: print(text)))
    return rig


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    jilc.configure()
    learn(sys.argv[1], Path(sys.argv[2]))
