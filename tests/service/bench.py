"""One loop against one plant in simulated time, as a scan would drive it."""

from dataclasses import replace

from controllers.blocks import build
from controllers.tuning import Tuning
from plant_sim.plant import Plant
from service.loop import Loop
from service.loop_config import LoopConfig
from service.modes import Mode
from service.records import LoopRecord, Operation
from tests.rig import loop_table

MODEL = {"type": "fopdt", "gain": 1.5, "lag": 10.0, "delay": 2.0}
CONTROLLERS = {
    "aimc": {"type": "aimc", "filter_time": 3.0},
    "imc": {"type": "imc", "filter_time": 3.0},
    "pimc": {"type": "pimc", "gain": 1.5, "model_gain": 1.5, "model_delay": 2.0, "settling_time": 32.0},
}


class Bench:
    def __init__(self, outage=0.0, **changes):
        table = {"period": 0.5, "model": MODEL, "controller": CONTROLLERS["aimc"]} | changes
        config = LoopConfig.parse(loop_table(**table))
        operation = Operation(config.mode or Mode.MANUAL, config.setpoint)
        record = LoopRecord("A", config.definition, config.tuning, 1, operation)
        self.period, self.now, self.events, self.writes = config.period, 0.0, [], []
        self.block = build(config.tuning, config.period)
        self.loop = Loop(record, self.block, last_good=-outage, max_outage=300, report=self.events.append)
        self.plant = Plant(config.model, 80.0, 35.0)
        self.out, self.load = 35.0, 0.0
        self.link = self.refusal = self.pv = None

    def run(self, seconds, missed=0):
        """The outputs written meanwhile."""
        first = len(self.writes)
        for _ in range(max(round(seconds / self.period), 1)):
            self.plant.advance(missed * self.period)
            self.now += missed * self.period
            self.loop.pv.update(self.plant.pv if self.pv is None else self.pv)
            if self.loop.follows and not self.link:
                self.loop.out.update(self.out)
            if (output := self.loop.step(self.now, self.link, missed)) is not None:
                self.loop.wrote(output, self.refusal)
                if not self.refusal:
                    self.writes.append(output)
                    self.out = output
            self.loop.publish(self.now, 1.8e9 + self.now)
            self.plant.set_input(self.out + self.load)
            self.plant.advance(self.period)
            self.now += self.period
        return self.writes[first:]

    def set_mode(self, mode):
        self.loop.set_mode(Mode(mode), self.now)

    def retune(self, controller):
        tuning = Tuning.parse({"model": MODEL, "controller": controller})
        self.loop.reconfigure(replace(self.loop.record, tuning=tuning), build(tuning, self.period))

    @property
    def shown(self):
        return self.loop.snapshot
