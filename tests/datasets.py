"""Readers of the public data sets."""

import csv
import datetime

import numpy as np

PAPER_DAYS = 10958


def rates(folder, name):
    """The stand-in for the paper's PR (DPRIME) or FFR (DFF), scaled to [0, 1]."""
    rows = list(csv.reader((folder / f"{name}.csv").read_text().splitlines()))[1:]
    weekdays = [value for day, value in rows if datetime.date.fromisoformat(day).weekday() < 5]
    values = np.array([float(value) for value in weekdays if value not in (".", "")])[:PAPER_DAYS]
    return (values - values.min()) / np.ptp(values)


def nist(folder, name):
    """The predictors and the response."""
    table = np.loadtxt(folder / f"{name}.dat", skiprows=60)
    return table[:, 1:].squeeze(), table[:, 0]
