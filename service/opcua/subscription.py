"""One subscription: it keeps tags up to date, and knows how old its knowledge is."""

import itertools
import logging
import math
import time
from collections.abc import Callable, Mapping

from asyncua import ua

from service.opcua.errors import LinkError
from service.opcua.nodes import Node, receive
from service.opcua.session import SESSION_TIMEOUT, Session
from service.tag import Tag

log = logging.getLogger(__name__)

KEEP_ALIVE_COUNT = 3


class Subscription:
    def __init__(self, session: Session, period: float, gone: Callable[[Tag], None]) -> None:
        self.fresh_until = -math.inf
        self._session = session
        self._period = period
        self._gone = gone
        # A sample waits up to one interval to be sent, which the loop feels as dead time.
        self._interval = min(max(period / 4, 0.01), 1.0)
        self._id = ua.UInt32(0)
        self._patience = math.inf
        self._heard = time.monotonic()
        self._handles = itertools.count(1)
        self._tags: dict[int, Tag] = {}
        self._items: dict[Tag, tuple[int, ua.UInt32]] = {}
        self._unwanted: list[ua.UInt32] = []
        self._warned = False

    async def create(self) -> None:
        request = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=ua.Double(self._interval * 1000),
            RequestedLifetimeCount=ua.UInt32(math.ceil(SESSION_TIMEOUT / self._interval)),
            RequestedMaxKeepAliveCount=ua.UInt32(KEEP_ALIVE_COUNT),
            PublishingEnabled=True,
        )
        result = await self._session.client.uaclient.create_subscription(request, self._publish)
        self._id = result.SubscriptionId
        interval = result.RevisedPublishingInterval / 1000
        self._warn_if_slow("publishes", interval)
        # A constant value never notifies, so freshness is judged by keep-alives.
        self._patience = interval * (result.RevisedMaxKeepAliveCount + 1) + 0.5
        self._heard = time.monotonic()

    async def delete(self) -> None:
        await self._session.client.uaclient.delete_subscriptions([self._id])

    async def monitor(self, nodes: Mapping[Tag, Node]) -> list[Tag]:
        """Start watching the nodes. Returns the tags that the server refused."""
        handles = {tag: next(self._handles) for tag in nodes}
        self._tags.update({handle: tag for tag, handle in handles.items()})
        requests = [self._request(nodes[tag], handle) for tag, handle in handles.items()]

        async def send(part: list[ua.MonitoredItemCreateRequest]) -> list[ua.MonitoredItemCreateResult]:
            request = ua.CreateMonitoredItemsParameters(self._id, ua.TimestampsToReturn.Neither, part)
            return await self._session.client.uaclient.create_monitored_items(request)

        refused = []
        results = await self._session.in_parts("monitor", requests, send)
        for (tag, handle), result in zip(handles.items(), results, strict=True):
            if result.StatusCode.is_good():
                self._items[tag] = handle, result.MonitoredItemId
                self._warn_if_slow("samples", result.RevisedSamplingInterval / 1000)
            else:
                del self._tags[handle]
                tag.fail(f"cannot be subscribed to ({result.StatusCode.name})")
                refused.append(tag)
        return refused

    def drop(self, tag: Tag) -> None:
        if item := self._items.pop(tag, None):
            del self._tags[item[0]]
            self._unwanted.append(item[1])

    async def tidy(self, timeout: float) -> None:
        """Delete dropped items on the server. Raises if the subscription has gone silent."""
        if time.monotonic() - self._heard > self._patience + timeout:
            raise LinkError("the subscription has gone silent")

        async def send(part: list[ua.UInt32]) -> list[ua.StatusCode]:
            request = ua.DeleteMonitoredItemsParameters(self._id, part)
            return await self._session.client.uaclient.delete_monitored_items(request)

        unwanted, self._unwanted = self._unwanted, []
        await self._session.in_parts("monitor", unwanted, send)

    def _request(self, node: Node, handle: int) -> ua.MonitoredItemCreateRequest:
        parameters = ua.MonitoringParameters(
            ClientHandle=ua.UInt32(handle),
            SamplingInterval=ua.Double(self._interval * 1000),
            QueueSize=ua.UInt32(1),
            DiscardOldest=True,
        )
        return ua.MonitoredItemCreateRequest(node.value, ua.MonitoringMode.Reporting, parameters)

    def _publish(self, result: ua.PublishResult) -> None:
        if self._session.failure:
            return
        for notification in result.NotificationMessage.NotificationData or ():
            if isinstance(notification, ua.StatusChangeNotification):
                self._session.fail(LinkError(f"the subscription ended ({notification.Status.name})"))
            elif isinstance(notification, ua.DataChangeNotification):
                for item in notification.MonitoredItems or ():
                    if (tag := self._tags.get(item.ClientHandle)) and not receive(tag, item.Value):
                        self._gone(tag)
        now = time.monotonic()
        # After a silence, ours or the server's, the first message may have waited in a buffer all along.
        if now - self._heard <= self._patience:
            self.fresh_until = now + self._patience
        self._heard = now

    def _warn_if_slow(self, verb: str, interval: float) -> None:
        if interval > self._period and not self._warned:
            self._warned = True
            log.warning(
                "%s %s only every %g s, so loops with a period of %g s see old values",
                self._session.client.server_url.geturl(),
                verb,
                interval,
                self._period,
            )
