"""A simulated PLC for `opc_ua.py`: a lag with a nonlinear drive and a noisy sensor, behind an OPC UA server.

It has no security, so keep it on 127.0.0.1.
"""

import asyncio
import sys

import numpy as np
from asyncua import Server, ua


def motion(u: list[float], rng: np.random.Generator) -> list[float]:
    y = [0.0]
    for value in u:
        y.append(0.6 * y[-1] + 0.4 * (value + 0.3 * np.tanh(value)))
    return (y + rng.normal(0, 0.001, len(y))).tolist()


async def serve(url: str) -> None:
    server, rng = Server(), np.random.default_rng(0)
    await server.init()
    server.set_endpoint(url)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    space = await server.register_namespace("urn:jilc:example")
    ilc = await server.nodes.objects.add_object(space, "Ilc")
    given, measured = [await ilc.add_variable(space, name, [0.0]) for name in ("Input", "Output")]
    request, done = [
        await ilc.add_variable(space, name, 0, ua.VariantType.UInt32) for name in ("Request", "Done")
    ]
    await given.set_writable()
    await request.set_writable()
    async with server:
        print(f"Serving on port {server.bserver.port}", flush=True)
        while True:
            if (number := await request.read_value()) != await done.read_value():
                await measured.write_value(motion(await given.read_value(), rng))
                await done.write_value(ua.Variant(number, ua.VariantType.UInt32))
            await asyncio.sleep(0.01)


if __name__ == "__main__":
    asyncio.run(serve(sys.argv[1] if len(sys.argv) > 1 else "opc.tcp://127.0.0.1:4840"))
