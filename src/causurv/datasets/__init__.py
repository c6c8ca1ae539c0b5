"""Small real data sets. They keep their own licence; see CREDITS.md beside them."""

from importlib import resources

import pandas as pd

__all__ = ["bladder", "rotterdam"]


def rotterdam() -> pd.DataFrame:
    """1,546 node-positive breast cancer patients, a row each.

    `hormon` is hormonal therapy. `days` runs to the `event`: "recurrence", "death" without it, or
    "censored". From Royston and Altman (2013), by way of R's survival package, LGPL (>= 2).
    """
    return _load("rotterdam.csv")


def bladder() -> pd.DataFrame:
    """86 bladder cancer patients of a trial of thiotepa against placebo, a row per interval.

    Each interval runs from `start` to `months` and may end in a `recurrence` or in `death`. `number` and
    `size` describe the tumours at entry. From Andrews and Herzberg (1985), by way of R's survival package,
    LGPL (>= 2).
    """
    return _load("bladder.csv")


def _load(name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(name).open("rb") as file:
        return pd.read_csv(file)
