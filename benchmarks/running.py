"""Running controllers: which readings they set aside, and how they follow a moving reference."""

import copy
import warnings

import numpy as np

import lqinfer as lq
from benchmarks.tables import markdown, run_tables
from tests.systems import servo, upsets
from tests.systems.nonlinear_plants import NONLINEAR_PLANTS
from tests.systems.real_plants import real_plants

# Every so many steps, a copy of the controller is given a reading this many logged ranges too low.
EVERY, SPIKES = 25, (0.5, 1, 3)


class Tally:
    """Steps a controller, and counts what it sets aside of true readings and of spikes."""

    def __init__(self):
        self.readings = self.aside = self.trials = 0
        self.caught = np.zeros(len(SPIKES))

    def watching(self, controller):
        size, steps = np.ptp(controller._spec.logged_range[:, 0]), 0
        first = controller._spec.names.states[0]

        def step(y, w, **others):
            nonlocal steps
            if (steps := steps + 1) % EVERY == 0:
                self.trials += 1
                for k, spike in enumerate(SPIKES):
                    twin = copy.copy(controller)
                    twin.step(y - spike * size * np.eye(len(y))[0], w, **others)
                    self.caught[k] += first in twin.missed
            action = controller.step(y, w, **others)
            self.readings, self.aside = self.readings + len(y), self.aside + len(controller.missed)
            return action

        return step

    def row(self, name):
        caught = (f"{count / self.trials:.0%}" for count in self.caught)
        return [name, f"{self.readings:,}", self.aside, *caught]


def fitted(cost, logs):
    return lq.BootstrapPGEstimator(lq.ExactOracle(cost), n_replicas=200, random_state=0).fit(logs)


def screening(options):
    tallies = {"Nonlinear plants, designed": Tally(), "Nonlinear plants, PI": Tally()}
    for plant in NONLINEAR_PLANTS.values():
        for how in ("steps", "pi"):
            est = fitted(plant.cost("aggressive"), plant.log(how, 0))
            for tally, law in zip(
                tallies.values(), [{"integral": True}, {"law": plant.baseline}], strict=True
            ):
                try:
                    controller = est.controller(limits=plant.limits, **law)
                except ValueError:  # The logs do not settle the sign of the steady gain.
                    continue
                controller.reset(plant.action)
                step = tally.watching(controller)

                def act(y, r, w, step=step, measured=plant.measured):
                    return step(y, w if measured else None, reference=r)

                upsets.run(plant, act, seed=1)
                if controller.set_aside:
                    print(plant.name, how, *law, controller.set_aside)
    tallies["Real logs"] = tally = Tally()
    for name, plant in real_plants().items():
        controller = fitted(plant.cost(), plant.halves()[0]).controller()
        step = tally.watching(controller)
        for table in plant.tables:
            controller.reset()
            y, u, w = np.split(table, np.cumsum([plant.readings, plant.actions]), axis=1)
            for t in range(1, len(table)):
                step(y[t], w[t] if w.size else None, applied=u[t - 1])
            if controller.set_aside:
                print(name, controller.set_aside)
    headers = ["Runs", "True readings", "Set aside", f"Caught: {SPIKES[0]}", *SPIKES[1:]]
    return markdown(headers, [tally.row(name) for name, tally in tallies.items()])


def following(options):
    found = {}
    for seed in range(5):
        limits = -servo.VOLTS, servo.VOLTS
        controller = fitted(servo.COST, servo.logs(seed)).controller(limits=limits, integral=True)
        found.setdefault("The best PID, on the present target", []).append(
            servo.best_pid(seed + 100)
        )
        for rows in (1, 5, 10, 50):
            name = f"{rows} rows of the path" if rows > 1 else "The present target alone"
            found.setdefault(name, []).append(servo.following(controller, rows, seed + 100))
        name = "50 rows at the last slope"
        found.setdefault(name, []).append(servo.extrapolating(controller, 50, seed + 100))
    means = {name: np.mean(outcomes, axis=0) for name, outcomes in found.items()}
    rows = [[name, f"{1e3 * error:.2f}", f"{cost:.3g}"] for name, (error, cost) in means.items()]
    return markdown(["Given", "RMS error, mrad", "Cost"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_tables(__doc__, "running", {"screening": screening, "following": following})
