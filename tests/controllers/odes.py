"""The published reactors, and a closed loop around the simulator's own integration of an `ode`."""

from controllers import Tuning
from plant_sim.plant import Plant
from tests.controllers import rig


def ode(derivatives, output="x", initial=None, **more):
    initial = dict.fromkeys(derivatives, 0.0) | (initial or {})
    return {"type": "ode", "derivatives": derivatives, "output": output, "initial": initial, **more}


def described(model):
    return Tuning.parse({"model": model, "controller": rig.aimc(1.0)}).model


def exothermic(x1=0.20036, x2=1.33, delay=0.0, **changes):
    rate = "Da*(1 - x1)*exp(x2/(1 + x2/nu))"
    return ode(
        {"x1": f"-x1 + {rate}", "x2": f"-x2 + B*{rate} - beta*x2 + beta*u + d1"},
        "x2",
        {"x1": x1, "x2": x2},
        parameters={"Da": 0.072, "B": 8, "beta": 0.3, "nu": 20, "d1": 0} | changes,
        delay=delay,
    )


def parallel(CA=0.1, T=295.2, **changes):
    """tau, V, CAi and Ti are assumed: the paper leaves them out."""
    one, two, wanted = "k1*exp(-E1/(R*T))*CA^3", "k2*exp(-E2/(R*T))*CA^0.5", "kd*exp(-Ed/(R*T))*CA"
    kinetics = {"R": 8.345, "k1": 2e3, "k2": 3.4e6, "kd": 2.63e5, "E1": 4.9e4, "E2": 6.5e4, "Ed": 5.7e4}
    return ode(
        {
            "CA": f"-{one} - {two} - {wanted} + (CAi - CA)/tau",
            "T": f"(4.5e4*{one} + 5e4*{two} + 6e4*{wanted} + u/V)/(rho*c) + (Ti - T)/tau",
        },
        "T",
        {"CA": CA, "T": T},
        parameters=kinetics
        | {"rho": 1000, "c": 4.2, "tau": 300, "V": 0.01, "CAi": 10, "Ti": 295.2}
        | changes,
    )


class Stepped(Plant):
    def __init__(self, model, period, output):
        super().__init__(described(model), initial_output=output)
        self.period = period

    def step(self, output):
        self.set_input(output)
        self.advance(self.period)


def closed(model, controller, period, *, output=0.0, plant=None, **options):
    process = Stepped(plant or model, period, output)
    loop = rig.Loop(model, controller, period, plant=rig.TANKS, pv=process.pv, output=output, **options)
    loop.plant = process
    return loop
