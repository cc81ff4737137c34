"""The two clients that imcd is compared with: `python -m benchmarks.scan.clients KIND URL LOOPS PERIOD`.

Each prints a line for each scan: its start, its lateness and the slots that were missed before it.
"""

import asyncio
import gc
import sys
import time
from collections.abc import Awaitable, Callable

from asyncua import Client, ua
from simple_pid import PID

from benchmarks.scan.process import DELAY, FILTER_TIME, GAIN, LAG, OUTPUT, SETPOINT, names, node

Scan = Callable[[], Awaitable[None]]


def patient_client(url: str) -> Client:
    """asyncua's watchdog would give up on a server that is busy for a second."""
    client = Client(url, timeout=60, watchdog_intervall=3600)
    client.session_timeout = 600_000
    return client


async def script(client: Client, loops: list[str], period: float) -> Scan:
    """What people write today: a read, a PID and a write for each loop in turn."""
    kc = LAG / (GAIN * (FILTER_TIME + DELAY))
    settings = {"sample_time": None, "output_limits": (0, 100), "starting_output": OUTPUT}
    pids = [PID(kc, kc / (LAG * period), 0, SETPOINT, **settings) for _ in loops]
    pvs, outs = ([client.get_node(node(name, tag)) for name in loops] for tag in ("PV", "OUT"))

    async def scan() -> None:
        for pv, pid, out in zip(pvs, pids, outs, strict=True):
            await out.write_value(pid(await pv.read_value(), dt=period), ua.VariantType.Float)

    return scan


async def bare(client: Client, loops: list[str], period: float) -> Scan:
    """The least that asyncua's public API allows: a batch callback, and one Write built once and refilled."""
    pvs = [SETPOINT] * len(loops)

    def published(result: ua.PublishResult) -> None:
        for notification in result.NotificationMessage.NotificationData or ():
            for item in notification.MonitoredItems:
                if item.Value.StatusCode.is_good():
                    pvs[item.ClientHandle] = item.Value.Value.Value

    interval = max(period / 4, 0.01) * 1000  # as imcd asks
    request = ua.CreateSubscriptionParameters(interval, 10_000, 3, PublishingEnabled=True)
    subscription = await client.uaclient.create_subscription(request, published)
    items = [
        ua.MonitoredItemCreateRequest(
            ua.ReadValueId(ua.NodeId.from_string(node(name, "PV")), ua.AttributeIds.Value),
            ua.MonitoringMode.Reporting,
            ua.MonitoringParameters(handle, interval, QueueSize=1, DiscardOldest=True),
        )
        for handle, name in enumerate(loops)
    ]
    watch = ua.CreateMonitoredItemsParameters(
        subscription.SubscriptionId, ua.TimestampsToReturn.Neither, items
    )
    for result in await client.uaclient.create_monitored_items(watch):
        result.StatusCode.check()
    outputs = [ua.Variant(OUTPUT, ua.VariantType.Float) for _ in loops]
    write = ua.WriteParameters()
    for name, output in zip(loops, outputs, strict=True):
        target, value = ua.NodeId.from_string(node(name, "OUT")), ua.DataValue(output, StatusCode=None)
        write.NodesToWrite.append(ua.WriteValue(target, ua.AttributeIds.Value, Value=value))
    gc.freeze()

    async def scan() -> None:
        for output, pv in zip(outputs, pvs, strict=True):
            # The output mirrors the pv, so that the plant can tell when a change came through.
            output.Value = OUTPUT + SETPOINT - pv
        for status in await client.uaclient.write(write):
            status.check()

    return scan


async def main(kind: str, url: str, count: int, period: float) -> None:
    async with patient_client(url) as client:
        scan = await {"script": script, "bare": bare}[kind](client, names(count), period)
        deadline = time.monotonic()
        while True:
            started = time.monotonic()
            missed, lateness = divmod(max(started - deadline, 0), period)
            print("scan", started, lateness, int(missed), flush=True)
            await scan()
            deadline += (missed + 1) * period
            await asyncio.sleep(deadline - time.monotonic())


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], sys.argv[2], int(sys.argv[3]), float(sys.argv[4])))
