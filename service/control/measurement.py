"""The pv, and whether it may be used."""

import math

from service.control.alarms import Alarm, Alarms
from service.loop_config import Validation
from service.tag import Quality, Tag

_UNCERTAIN = Quality.UNCERTAIN  # asked in every scan


class Measurement:
    def __init__(self, tag: Tag, rules: Validation, alarms: Alarms) -> None:
        self.tag = tag
        self.value: float | None = None
        self.quality = Quality.STALE
        self.problem: str | None = None
        self._alarms = alarms
        self._accepted = self._accepted_at = math.nan
        self._seen = self._changed_at = math.nan
        self.configure(rules)

    def configure(self, rules: Validation) -> None:
        self.tag.accept_uncertain = rules.accept_uncertain
        self._max_rate, self._frozen_time = rules.max_rate, rules.frozen_time
        self._low, self._high = rules.bounds

    def sample(self, now: float, link: str | None) -> None:
        tag = self.tag
        self.value = self.problem = None
        self.quality = Quality.STALE if link else tag.quality
        if link or tag.problem:
            self._seen = math.nan  # time without values is not time frozen
            self.problem = link or f"pv {tag.address} {tag.problem}"
            if self.quality is not Quality.STALE:
                self._alarms.note(
                    Alarm.PV_BAD if self.quality is Quality.BAD else Alarm.PV_UNCERTAIN, self.problem
                )
        elif failed := self._validate(now, tag.value):
            self.quality, self.problem = Quality.BAD, failed[1]
            self._alarms.note(*failed)
        else:
            self.value = self._accepted = tag.value
            self._accepted_at = now
            if self.quality is _UNCERTAIN:
                self._alarms.note(Alarm.PV_UNCERTAIN, "the pv is Uncertain, and is used all the same")

    def _validate(self, now: float, value: float) -> tuple[Alarm, str] | None:
        if value != self._seen:
            self._seen, self._changed_at = value, now
        if not self._low <= value <= self._high:
            return Alarm.PV_RANGE, f"the pv is outside its range, {self._low:g} to {self._high:g}"
        # Measured from the last value accepted, so a spike is skipped and a true step is believed in time.
        if self._max_rate and abs(value - self._accepted) > self._max_rate * (now - self._accepted_at):
            return Alarm.PV_RATE, f"the pv moved faster than {self._max_rate:g} a second"
        if self._frozen_time and now - self._changed_at > self._frozen_time:
            return Alarm.PV_FROZEN, f"the pv is frozen: unchanged for more than {self._frozen_time:g} s"
        return None
