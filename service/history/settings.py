"""The `[service.history]` table."""

from controllers.spec import Positive, Spec


class HistorySettings(Spec):
    retention: Positive = 7 * 86400.0
