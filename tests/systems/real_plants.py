"""The public data sets, from the folder that LQINFER_DATA names, by default ../shared/data."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.io import loadmat

import lqinfer as lq
from tests.systems.plants import from_logs

DATA = Path(os.environ.get("LQINFER_DATA", Path(__file__).resolve().parents[3] / "shared" / "data"))


class RealPlant(NamedTuple):
    """Each table has the readings, then the actions, then any measured disturbance."""

    tables: list
    readings: int
    actions: int = 1
    # How many of the readings, from the first, are to be held at a target. By default, all.
    held: int | None = None

    def logs(self, tables=None):
        d, p, tables = self.readings, self.actions, tables or self.tables
        measured = [z[:-1, d + p :] for z in tables] if tables[0].shape[1] > d + p else None
        states, actions = [z[:, :d] for z in tables], [z[:-1, d : d + p] for z in tables]
        return lq.Trajectories(states, actions, disturbances=measured)

    def halves(self):
        if n := len(self.tables) // 2:
            return self.logs(self.tables[:n]), self.logs(self.tables[n:])
        return tuple(self.logs([half]) for half in np.array_split(self.tables[0], 2))

    @property
    def limits(self):
        actions = np.vstack(self.tables)[:, self.readings : self.readings + self.actions]
        return actions.min(axis=0), actions.max(axis=0)

    def cost(self):
        """About the logs' mean. In standard deviations of each column, an error of a quarter, a
        move of a quarter and an action of two weigh alike."""
        y, u, _ = np.split(np.vstack(self.tables), np.cumsum([self.readings, self.actions]), axis=1)
        held = np.arange(self.readings) < (self.held or self.readings)
        return lq.QuadraticCost(
            Q=np.diag(held * 16 / y.var(axis=0)),
            R=np.diag(0.25 / u.var(axis=0)),
            R_move=np.diag(16 / u.var(axis=0)),
            horizon=None,
            x_target=y.mean(axis=0),
            u_target=u.mean(axis=0),
        )


def real_plants(folder=DATA):
    def table(file, *columns):
        return pd.read_csv(folder / file, skipinitialspace=True)[list(columns)].to_numpy(float)

    def daisy(file, *columns):
        return [np.loadtxt(folder / f"daisy/{file}.dat")[:, columns]]

    files = sorted((folder / "tclab_notre_dame").glob("*.csv"))
    dryer = loadmat(folder / "daisy/hairdryer.mat")["hairdryer"][:, ::-1].astype(float)
    tanks = [table("cascaded_tanks/cascaded_tanks.csv", f"y{k}", f"u{k}") for k in ("Est", "Val")]
    two_heaters = "Temperature 1", "Temperature 2", "Heater 1", "Heater 2"
    building = table("building/demo_data.csv", "Ti", "Th", "Ph", "Ta")
    emps = loadmat(folder / "emps/DATA_EMPS.mat")
    return {
        "Heater board": RealPlant([table(file, "T1", "T2", "Q1") for file in files], 2, held=1),
        "Hair dryer": RealPlant([dryer], 1),
        "CD player arm": RealPlant(daisy("CD_player_arm", 2, 3, 0, 1), 2, 2),
        "Cascaded tanks": RealPlant(tanks, 1),
        "Evaporator": RealPlant(daisy("evaporator", 3, 4, 5, 0, 1, 2), 3, 3),
        "Glass furnace": RealPlant(daisy("glassfurnace", 4, 5, 6, 7, 8, 9, 1, 2, 3), 6, 3),
        "Heating system": RealPlant(daisy("heating_system", 2, 1), 1),
        "Two heaters": RealPlant([table("tclab_apmonitor/data.txt", *two_heaters)], 2, 2),
        "Building": RealPlant([building], 2, held=1),
        "Ball and beam": RealPlant(daisy("ballbeam", 1, 0), 1),
        "Robot arm": RealPlant(daisy("robot_arm", 1, 0), 1),
        "Buck converter": RealPlant([table("buck/buck_id.csv", "y", "input")], 1),
        "Positioning drive": RealPlant([np.column_stack([emps["qm"], emps["vir"]])], 1),
    }


def real_logs(folder=DATA):
    """The first seven plants' names, the logs to fit and the logs to hold out."""
    (name, board), *others = real_plants(folder).items()
    runs = board.tables
    yield name, board.logs(runs[0::3] + runs[1::3]), board.logs(runs[2::3])
    for name, plant in others[:6]:
        yield name, *plant.halves()


def fitted_to(data, model):
    d, p = len(data.state_names), len(data.action_names)
    cost = lq.QuadraticCost(Q=np.eye(d), R=0.01 * np.eye(p), horizon=20)
    return from_logs(cost, model, random_state=0).fit(data)
