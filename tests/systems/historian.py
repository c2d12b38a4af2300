"""A temperature loop under a PI, and a historian's export of it."""

import numpy as np
import pandas as pd

GAIN, PERIOD = 0.8, 10


def pi_loop(seed=0, rows=4320, noise=0.2, decimals=2):
    """A lag of 120 s behind a dead time of 30 s, whose set point steps every half hour."""
    rng, pole = np.random.default_rng(seed), np.exp(-PERIOD / 120)
    targets = (60.0 + rng.choice([-4, -2, 0, 2, 4], rows // 180 + 1)).repeat(180)[:rows]
    readings, actions, level, summed = np.zeros(rows), np.full(rows + 3, 50.0), 0.0, 0.0
    for t in range(rows):
        readings[t] = round(60 + level + noise * rng.normal(), decimals)
        summed += (error := targets[t] - readings[t]) * PERIOD / 200
        actions[t + 3] = round(50 + 0.8 * (error + summed), 3)
        level = pole * level + GAIN * (1 - pole) * (actions[t] - 50) + 0.1 * noise * rng.normal()
    return pd.DataFrame({"PV": readings, "SP": targets, "OP": actions[3:]})


def frozen(table, start, count):
    table = table.copy()
    table.loc[start : start + count - 1, "PV"] = table["PV"][start - 1]
    return table


def export():
    """One tag a row, with a gap of ten minutes, and 29 bad readings: 26 frozen, and 3 codes."""
    table = frozen(pi_loop(), 2100, 26).add_prefix("TIC101.")
    table["FI205.PV"] = np.random.default_rng(1).normal(12, 0.3, len(table)).round(2)
    table.loc[(codes := [700, 701, 3100]), "TIC101.PV"] = -9999
    table["Timestamp"] = pd.date_range("2026-03-02", periods=len(table), freq=f"{PERIOD}s")
    long = table.drop(range(1200, 1260)).melt("Timestamp", None, "Tag", "Value", ignore_index=False)
    bad = long.index.isin([*codes, *range(2100, 2126)]) & (long["Tag"] == "TIC101.PV")
    long["Quality"] = np.where(bad, "Bad", "Good")
    return long.sort_values("Timestamp", kind="stable", ignore_index=True)
