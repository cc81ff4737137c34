"""Monitored items, without asyncua's deep copy of each value, which is most of what a change costs it."""

from asyncua import ua
from asyncua.server.monitored_item_service import MonitoredItemService


class MonitoredItems(MonitoredItemService):
    async def datachange_callback(
        self, handle: int, value: ua.DataValue, error: ua.StatusCode | None = None
    ) -> None:
        number = self._monitored_datachange[handle]
        item, new = self._monitored_items[number], value.Value
        # A Float is never changed in place, so there is nothing to copy it for.
        plain = new is not None and new.VariantType is ua.VariantType.Float and not new.is_array
        if error or item.filter or not plain or item.mode == ua.MonitoringMode.Disabled:
            await super().datachange_callback(handle, value, error)
            return
        seen = item.mvalue
        old = seen.old_dvalue = seen.current_dvalue
        seen.current_dvalue = value
        if old is None or old.Value != new or old.StatusCode != value.StatusCode:
            change = ua.MonitoredItemNotification(item.client_handle or 0, value)
            await self.isub.enqueue_datachange_event(number, change, item.queue_size)
