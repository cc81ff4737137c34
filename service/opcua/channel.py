"""The tags of one scan group. It outlives sessions, and trusts nothing from an earlier one."""

from collections.abc import Callable, Iterable, Sequence

from service.opcua.nodes import GONE, Node, receive, resolve
from service.opcua.session import Session
from service.opcua.subscription import Subscription
from service.tag import Tag

# The one tag that may write each node of each server, over all connections.
Writers = dict[tuple[object, object], Tag]


class Channel:
    """Inputs are subscribed to. Outputs are read on request, since a notification could predate our write."""

    def __init__(
        self, connection: str, period: float, down: str, writers: Writers, wake: Callable[[], None]
    ) -> None:
        self.period = period
        self._connection = connection
        self._down = down
        self._writers = writers
        self._wake = wake
        self._session: Session | None = None
        self._subscription: Subscription | None = None
        self._settled = False  # every tag has been looked up once in this session
        self._tags: dict[Tag, None] = {}  # in order of arrival, so that the older of two writers wins
        self._nodes: dict[Tag, Node] = {}

    def add(self, tags: Iterable[Tag]) -> None:
        self._tags.update(dict.fromkeys(tags))
        self._wake()

    def remove(self, tags: Iterable[Tag]) -> None:
        for tag in tags:
            del self._tags[tag]
            self._unbind(tag)

    def problem(self, now: float) -> str | None:
        """Why no tag can be trusted now."""
        if self._session is None or self._subscription is None or not self._settled:
            cause = self._down
        elif self._session.failure:
            cause = self._session.failure
        elif now > self._subscription.fresh_until:
            cause = "values are stale: the server has gone quiet"
        else:
            return None
        return f"connection {self._connection}: {cause}"

    async def read(self, tags: Sequence[Tag]) -> None:
        session, bound = self._session, [tag for tag in tags if tag in self._nodes]
        if session is None or not bound:
            return
        try:
            values = await session.read([self._nodes[tag].value for tag in bound])
        except Exception as error:
            self._fail(session, error)
            return
        for tag, data in zip(bound, values, strict=True):
            if not session.failure and tag in self._nodes and not receive(tag, data):
                self._unbind(tag)

    async def write(self, outputs: Sequence[tuple[Tag, float]]) -> list[str | None]:
        """For each output, None if the server took it, or else why not."""
        session = self._session
        if session is None:
            return ["write failed: not connected"] * len(outputs)
        try:
            results = await session.write([self._nodes[tag].write_value(value) for tag, value in outputs])
        except Exception as error:
            return [f"write failed: {self._fail(session, error)}"] * len(outputs)
        errors: list[str | None] = []
        for (tag, _), status in zip(outputs, results, strict=True):
            errors.append(None if status.is_good() else f"write to {tag.address} refused: {status.name}")
            if status.value in GONE:
                tag.fail(f"has status {status.name}")
                self._unbind(tag)
        return errors

    async def maintain(self, session: Session, timeout: float) -> None:
        """Subscribe, and look up the tags that are new or were missing."""
        if self._subscription is None:
            self._session, self._subscription = session, Subscription(session, self.period, self._unbind)
            await self._subscription.create()
        await self._subscription.tidy(timeout)
        if len(self._nodes) < len(self._tags):
            nodes = await resolve(session, [tag for tag in self._tags if tag not in self._nodes])
            bound = {tag: node for tag, node in nodes.items() if self._bind(session, tag, node)}
            inputs = {tag: node for tag, node in bound.items() if not tag.written}
            for tag in await self._subscription.monitor(inputs):
                self._unbind(tag)
            for tag in inputs.keys() - self._nodes.keys():  # removed while we waited
                self._subscription.drop(tag)
        self._settled = True

    async def close(self) -> None:
        if self._subscription is not None:
            await self._subscription.delete()

    def disconnect(self, cause: str) -> None:
        self._down = cause
        for tag in self._tags:
            self._unbind(tag)
            tag.forget()
        self._session = self._subscription = None
        self._settled = False

    def _bind(self, session: Session, tag: Tag, node: Node) -> bool:
        if tag not in self._tags:
            return False
        # Config cannot see that ns=2 and nsu=... are one node, or two host names one server.
        if tag.written and self._writers.setdefault((session.peer, node.id), tag) is not tag:
            tag.fail("is written by another loop")
            return False
        self._nodes[tag] = node
        tag.forget()
        return True

    def _unbind(self, tag: Tag) -> None:
        node = self._nodes.pop(tag, None)
        if node is not None and tag.written and self._session is not None:
            del self._writers[self._session.peer, node.id]
        if self._subscription is not None:
            self._subscription.drop(tag)

    def _fail(self, session: Session, error: Exception) -> str:
        self._wake()
        return session.fail(error)
