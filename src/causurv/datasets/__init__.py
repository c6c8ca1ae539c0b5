"""Small real data sets. They keep their own licence; see CREDITS.md beside them."""

from importlib import resources

import pandas as pd

__all__ = ["bladder", "colon", "heart", "rotterdam"]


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


def colon() -> pd.DataFrame:
    """929 colon cancer patients of a trial with three arms, a row each.

    `rx` is "Obs" (observation), "Lev" (levamisole) or "Lev+5FU" (with fluorouracil). `days` runs to the `event`:
    "recurrence", "death" without it, or "censored". `nodes` is missing for 18 patients and `differ` for 23.
    From Moertel and others (1990), by way of R's survival package, LGPL (>= 2).
    """
    return _load("colon.csv")


def heart() -> pd.DataFrame:
    """103 patients on the waiting list of the Stanford heart transplant programme, in 172 rows.

    Each row runs from `start` to `stop`, in days since acceptance, and `event` is 1 if it ends in death. The 69
    patients with a transplant have a second row from that day, with `transplant` 1. `age` is in years at acceptance,
    `year` is the years since 1 November 1967, and `surgery` is earlier bypass surgery. From Crowley and Hu
    (1977), by way of R's survival package, LGPL (>= 2).
    """
    return _load("heart.csv")


def _load(name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(name).open("rb") as file:
        return pd.read_csv(file)
