"""The public data sets, from the folder that LQINFER_DATA names, by default ../shared/data."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import loadmat

import lqinfer as lq
from tests.systems.plants import from_logs

DATA = Path(os.environ.get("LQINFER_DATA", Path(__file__).resolve().parents[3] / "shared" / "data"))


def real_logs(folder=DATA):
    """Each plant's name, the logs to fit and the logs to hold out."""

    def logs(tables, d):
        return lq.Trajectories([z[:, :d] for z in tables], [z[:-1, d:] for z in tables])

    def halves(table, d):
        return (logs([half], d) for half in np.array_split(table.astype(float), 2))

    files = sorted((folder / "tclab_notre_dame").glob("*.csv"))
    boards = [pd.read_csv(path)[["T1", "T2", "Q1"]].to_numpy() for path in files]
    yield "Heater board", logs(boards[0::3] + boards[1::3], 2), logs(boards[2::3], 2)
    yield "Hair dryer", *halves(loadmat(folder / "daisy/hairdryer.mat")["hairdryer"][:, ::-1], 1)
    yield (
        "CD player arm",
        *halves(np.loadtxt(folder / "daisy/CD_player_arm.dat")[:, [2, 3, 0, 1]], 2),
    )
    tanks = pd.read_csv(folder / "cascaded_tanks/cascaded_tanks.csv")
    yield (
        "Cascaded tanks",
        *(logs([tanks[[f"y{k}", f"u{k}"]].to_numpy()], 1) for k in ("Est", "Val")),
    )
    for name, file, columns, d in [
        ("Evaporator", "evaporator", [3, 4, 5, 0, 1, 2], 3),
        ("Glass furnace", "glassfurnace", [4, 5, 6, 7, 8, 9, 1, 2, 3], 6),
        ("Heating system", "heating_system", [2, 1], 1),
    ]:
        yield name, *halves(np.loadtxt(folder / f"daisy/{file}.dat")[:, columns], d)


def fitted_to(data, model):
    d, p = len(data.state_names), len(data.action_names)
    cost = lq.QuadraticCost(Q=np.eye(d), R=0.01 * np.eye(p), horizon=20)
    return from_logs(cost, model, random_state=0).fit(data)
