"""A little rating engine, as the manual describes one. It knows a table's CSV file, and nothing of talglm."""

import re

import numpy as np
import pandas as pd

TEXT = ("term", "note", "column", "match", "level")


def read_table(path):
    """Return the table in a CSV file, without the apostrophes that keep labels from being formulas."""
    table = pd.read_csv(path, dtype=str, keep_default_na=False, encoding="utf-8-sig")
    for name in table:
        if name.startswith(TEXT):
            table[name] = [re.sub(r"^'(?='*(\s*[-=+@]|[\t\r\n]))", "", cell) for cell in table[name]]
        else:
            table[name] = [float(cell or "nan") for cell in table[name]]
    return table


def as_label(value):
    if pd.isna(value):
        return None
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


class Policies:
    """Some rows, with a column for each of the table's, as labels and as numbers."""

    def __init__(self, frame):
        self.frame, self.labels = frame, {}

    def label(self, column):
        if column not in self.labels:
            self.labels[column] = np.array([as_label(value) for value in self.frame[column]], object)
        return self.labels[column]

    def number(self, column):
        return self.frame[column].to_numpy(float, na_value=np.nan)


def conditions(rows):
    """Yield the first, second and later conditions of a term's rows, each with the names of the first."""
    for name in rows.filter(regex="^match"):
        suffix = name.removeprefix("match")
        names = ["column", "match", "level", "above", "up_to", "centre", "unit"]
        condition = rows[[each + suffix for each in names]].set_axis(names, axis=1)
        if condition["column"].iloc[0]:
            yield condition


def matched(rows, policies):
    """Return the row of one term that each policy takes, or -1; and what it raises and multiplies that by."""
    n = len(policies.frame)
    holds, n_others = np.ones((n, len(rows)), bool), np.zeros(len(rows))
    power, times = np.ones(n), np.ones(n)
    for condition in conditions(rows):
        column, match = condition["column"].iloc[0], condition["match"].to_numpy()
        if match[0] == "per unit":
            power = power * (policies.number(column) - condition.centre.iloc[0]) / condition.unit.iloc[0]
        elif match[0] == "times":
            times = policies.number(column)
        else:
            is_missing = policies.frame[column].isna().to_numpy()[:, None]
            fits = np.where(is_missing, match == "missing", match == "other")
            if "level" in match:
                labels = policies.label(column)
                if "True" in condition.level.to_numpy():
                    labels = np.where(policies.number(column) == 0, "False", "True")
                fits |= (match == "level") & ~is_missing & (labels[:, None] == condition.level.to_numpy())
            if "band" in match:
                value = policies.number(column)[:, None]
                fits |= (condition.above.to_numpy() < value) & (value <= condition.up_to.to_numpy())
            holds &= fits
            n_others += match == "other"
    ranks = np.where(holds, n_others, np.inf)
    is_best = holds & (ranks == ranks.min(axis=1, keepdims=True))
    assert is_best.sum(axis=1).max() <= 1, "a policy matches two rows"
    return np.where(holds.any(axis=1), is_best.argmax(axis=1), -1), power, times


def prices(table, frame):
    """Return the product of the factors of each policy, or NaN if a term has no row for it."""
    policies, logs = Policies(frame), np.zeros(len(frame))
    for _, rows in table.groupby("term"):
        chosen, power, times = matched(rows, policies)
        logs += np.log(np.append(rows.factor, np.nan))[chosen] * power + np.log(times)
    return np.exp(logs)


def weights(table, frame, of_policies):
    """Return the sum of the weights of the policies that take each row."""
    policies, sums = Policies(frame), pd.Series(0.0, table.index)
    for _, rows in table.groupby("term"):
        chosen, _, _ = matched(rows, policies)
        sums[rows.index] = np.bincount(chosen, of_policies, len(rows))
    return sums
