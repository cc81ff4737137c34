"""The block that runs any linear law: the step, transfers, gaps in the pv and inheritance."""

from math import isfinite

import numpy as np

from controllers.block import Block
from controllers.fade import Fade
from controllers.history import History
from controllers.law import DEFICIT, DRIVE, SETPOINT, Law
from controllers.polynomials import Array

# After a gap of so many periods, what the pv reveals reaches the output through the fade.
_LONG_GAP = 4
_MEMORY_RANGE = (128, 4096)


class LinearBlock(Block):
    """`law` holds the equations. Beside its state there is only the fade of a transfer."""

    def __init__(self, law: Law) -> None:
        self.law = law
        self._vector = np.zeros(len(law.wanted))
        self._state = self._vector[:DRIVE]
        # Twice the delay leaves a successor with a longer one something to work from.
        self._length = 2 * law.delay + int(np.clip(law.memory, *_MEMORY_RANGE))
        self._ramp = np.zeros(len(self._state))
        self._fade = Fade(law.fade, law.fade_order)
        self.reset(0.0, 0.0)

    def reset(self, pv: float, output: float) -> None:
        self.history = History(self._length, float(pv), float(output))
        self._vector[:] = 0
        self._applied = float(output)
        self._wanted: float | None = None
        self._fade.clear()
        self._lost = False

    def observe(self, pv: float | None, applied: float) -> None:
        law, vector, history = self.law, self._vector, self.history
        if history.gap and self._wanted is None:
            # Holding the output through a missed slot withholds a move, just as a limit does.
            self._wanted = self._applied + (self._move() + self._fade.output)
        now = history.push(applied)
        drive = history.outputs[now + law.delay]
        if law.feedback_gain:
            drive += law.feedback_gain * history.pvs[now + law.delay + 1]
        vector[DRIVE] = drive
        vector[DEFICIT] = 0.0 if self._wanted is None else applied - self._wanted
        self._applied, self._wanted = applied, None
        self._fade.advance()
        if not self._lost:
            self._state[:] = law.advance.dot(vector)
        predicted = float(law.predicted.dot(vector))

        if pv is None or not isfinite(pv):
            history.pvs[now] = predicted
            self._coast()
        elif self._lost or not isfinite(predicted):
            self._start_again(pv, predicted)
        else:
            history.pvs[now] = pv = pv - history.pv_origin
            if history.gap:
                self._close_gap(pv - predicted)
            else:
                self._state += law.correction * (pv - predicted)

    def engage(self, setpoint: float) -> None:
        self._settle()
        error = setpoint - self.history.pv_origin - float(self._vector[SETPOINT])
        self._vector[SETPOINT] = setpoint - self.history.pv_origin - error
        self._fade.clear()
        self._fade.add(-error, -self._move())

    def control(self, setpoint: float) -> float:
        self._vector[SETPOINT] = setpoint - self.history.pv_origin + self._fade.setpoint
        self._wanted = float(self._applied + (self._move() + self._fade.output))
        return self._wanted

    @property
    def disturbance(self) -> float:
        history, (per_pv, per_output) = self.history, self.law.disturbance_at_rest
        moved = per_pv * (history.pv_origin - history.start[0])
        moved += per_output * (history.output_origin - history.start[1])
        return float(self.law.disturbance.dot(self._vector) + moved)

    def inherit(self, old: Block) -> None:
        law = self.law
        self.history = history = old.history.resized(self._length)
        if isinstance(old, LinearBlock) and old.law.basis == law.basis:
            self._state[: law.estimates] = old._state[: law.estimates]
        else:
            self._replay()
        self._applied = history.output_origin + float(history.outputs[history.now])
        self._settle()
        if history.gap:
            # Estimates that were frozen, or that another model made for long, are no record of the process.
            self._lost = history.gap > min(law.patience, _MEMORY_RANGE[0]) or (
                isinstance(old, LinearBlock) and old._lost
            )
            if not self._lost:
                self._ramp = self._response(np.outer(np.arange(history.gap, 0, -1), law.correction))

    def _move(self) -> float:
        """How far the law would move the output from the one applied."""
        law, history = self.law, self.history
        wanted = law.wanted.dot(self._vector)
        if span := len(law.in_transit):
            wanted += law.in_transit.dot(history.outputs[history.now : history.now + span])
        return float(wanted) - (self._applied - history.output_origin)

    def _settle(self) -> None:
        """Put the filters at rest, as if the set point had always been the present pv."""
        self._vector[SETPOINT] = self.history.pvs[self.history.now]
        self._state[:] = self.law.settled.dot(self._vector)

    def _coast(self) -> None:
        self._extend_ramp()
        self.history.gap += 1
        self._lost |= self.history.gap >= self.law.patience

    def _extend_ramp(self) -> None:
        """Follow what the estimates would make of a surprise that grew by 1 in each period of the gap."""
        law, gap = self.law, self.history.gap
        ahead = law.advance[:, :DRIVE] @ self._ramp if gap else np.zeros(len(self._ramp))
        self._ramp = ahead + law.correction * (gap + 1 - law.predicted[:DRIVE] @ ahead)

    def _close_gap(self, surprise: float) -> None:
        """Take the surprise to have grown evenly. As one period's, it would read as a violent load."""
        gap = self.history.gap
        self._extend_ramp()
        change = self._ramp * (surprise / (gap + 1))
        if gap >= _LONG_GAP:
            # Move the set point and the filters with the pv, so that the law sees no step.
            shift = np.append(change, [0, 0, surprise])
            shift[:DRIVE] = change = self.law.settled @ shift
            self._vector[SETPOINT] += surprise
            self._fade.add(surprise, -float(self.law.wanted @ shift))
        self._state += change
        self.history.close_gap(surprise)

    def _start_again(self, pv: float, predicted: float) -> None:
        """The model has lost the process: take it to rest at this pv, and keep the outputs in transit."""
        history = self.history
        setpoint = history.pv_origin + float(self._vector[SETPOINT]) - self._fade.setpoint
        if isfinite(predicted):
            history.pvs[history.now] = pv = pv - history.pv_origin
            history.close_gap(pv - predicted)
            history.move_origin(pv, float(history.outputs[history.now + self.law.delay]))
            self._vector[:], self._lost = 0, False
        else:
            self.reset(pv, self._applied)
        self.engage(setpoint)

    def _replay(self) -> None:
        """Rebuild the estimates from the history, starting at rest at its far end."""
        law, history = self.law, self.history
        pvs, outputs = history.recent()
        count = history.length - law.delay - 1
        outputs, earlier_pvs, pvs = outputs[law.delay : -1], pvs[law.delay + 1 :], pvs[:count]
        # The oldest part comes in smoothly: a cut through noisy or spiking outputs would strike the model.
        blend = min(count // 4, _MEMORY_RANGE[1])
        bell = np.sin(np.linspace(0, np.pi, blend)) ** 6
        bell /= bell.sum()
        history.move_origin(float(bell @ pvs[-blend:]), float(bell @ outputs[-blend:]))
        signals = np.stack([outputs + law.feedback_gain * earlier_pvs, pvs], axis=1)
        signals[-blend:] *= 1 - bell.cumsum()[:, None]
        push = law.advance[:, DRIVE] - law.correction * (law.predicted[:DRIVE] @ law.advance[:, DRIVE])
        self._state[:] = self._response(signals @ np.stack([push, law.correction]))

    def _response(self, pushes: Array) -> Array:
        """The corrected state after these pushes, newest first. Pairing them takes log2(n) products."""
        law = self.law
        step = law.advance[:, :DRIVE]
        step = step - np.outer(law.correction, law.predicted[:DRIVE] @ step)
        while len(pushes) > 1:
            newer, older = pushes[::2].copy(), pushes[1::2]
            newer[: len(older)] += older @ step.T
            pushes, step = newer, step @ step
        return pushes.ravel()
