"""What is hidden beside a small count, judged by a reader who solves for it."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import linprog

from causurv.counts import Count, Derived, Describing, Sensitive
from causurv.display.disclosure import Disclosure, Key, Rule
from causurv.display.suppression import LAST_RESORT, PUBLIC, UNPRINTED, Ledger
from causurv.remarks import Remark


def partition(values):
    ledger = Ledger()
    parts = [ledger.enter(Count(value, key=Key(0, place))) for place, value in enumerate(values)]
    ledger.rest(ledger.enter(Count(sum(values), key="all"), PUBLIC), parts)
    return ledger, parts


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        ([1, 5, 40, 90, 0], ["<5", "5", "hidden", "90", "0"]),
        ([3, 397], ["<5", "hidden"]),
        ([2, 3, 50], ["<5", "<5", "50"]),
        ([1, 1, 50], ["<5", "<5", "hidden"]),  # Otherwise their total of 2 would settle both.
        ([4, 4, 50], ["<5", "<5", "hidden"]),
        ([1, 5], ["hidden", "hidden"]),
        ([7, 0, 50], ["7", "0", "50"]),
    ],
)
def test_levels_with_a_known_total(values, shown):
    ledger, parts = partition(values)
    assert list(map(Disclosure(Rule(5), ledger).shown, parts)) == shown


def test_of_a_series_as_many_are_shown_as_can_be():
    ledger, values = Ledger(), [0, 13, 19, 23, 27, 31, 36]
    events = [ledger.enter(Count(value, key=("events", value)), 100 if value == 36 else 1) for value in values]
    for before, after in pairwise(events):
        ledger.rest(after, [before])
    ledger.over_time(events)
    assert " ".join(map(Disclosure(Rule(10), ledger).shown, events)) == "0 13 hidden 23 hidden hidden 36"


def random_ledger(rng):
    """Arms, each with two covariates and numbers at risk."""
    ledger, counts = Ledger(), []

    def enter(value, worth=1.0):
        counts.append(ledger.enter(Count(int(value), key=("count", len(counts))), worth))
        return counts[-1]

    sizes = [enter(size, LAST_RESORT) for size in [60, *rng.choice([2, 6, 9, 30, 80], 2)]]
    ledger.rest(enter(sum(size.value for size in sizes), PUBLIC), sizes)
    for size in sizes:
        for shares in ([0.04, 0.06, 0.9], [0.5, 0.5]):
            ledger.rest(size, [enter(n) for n in rng.multinomial(size.value, shares)])
        left = size.value - rng.multinomial(size.value, [0.03, 0.3, 0.05, 0.5, 0.12])[:-1].cumsum()
        for before, after in pairwise([size, *map(enter, left)]):
            ledger.rest(before, [after])
    return ledger, counts


@pytest.mark.parametrize("seed", range(12))
def test_no_sum_narrows_a_small_count(seed):
    ledger, counts = random_ledger(np.random.default_rng(seed))
    disclosure, sums = Disclosure(Rule(5), ledger), np.zeros((len(ledger.sums), len(ledger.values)))
    for row, (total, *parts) in zip(sums, ledger.sums):
        row[total], row[parts] = -1, 1
    bounds = [(0, None if value else 0) for value in ledger.values]  # The reader is told of every zero.
    for count in counts:
        shown = disclosure.shown(count)
        known = {"<5": (1, 4), "hidden": (0, None)}.get(shown) or (int(shown), int(shown))
        bounds[ledger.places[count.key]] = known
    small = [place for place, value in enumerate(ledger.values) if 0 < value < 5]
    assert small
    for place in small:
        goal = np.eye(len(bounds))[place]
        least, most = (
            sign * linprog(sign * goal, A_eq=sums, b_eq=0 * sums[:, 0], bounds=bounds).fun for sign in (1, -1)
        )
        assert most >= 4 and (least <= 1 or ledger.worths[place] == UNPRINTED)


def test_what_is_made_from_a_hidden_count_goes_with_it():
    ledger, (rare, usual, other) = partition([3, 40, 357])
    shown = Disclosure(Rule(5), ledger).shown
    assert [shown(one + Derived(" (%)", (one,), "")) for one in (rare, usual, other)] == ["<5", "hidden", "357 (%)"]
    assert [shown(Describing("mean", one)) for one in (rare, usual)] == ["hidden", "mean"]
    assert shown("oldest: " + Sensitive("103", "not shown")) == "oldest: not shown"
    said = "grade 3 in " + Count(40, "subject") + ", " + Count(398) + ", " + Count(18, of=20) + " and " + Count(41)
    assert shown(Remark(said)) == "grade 3 in [hidden] subjects, hidden, hidden and 41"
    assert Disclosure().shown(said) == "grade 3 in 40 subjects, 398, 18 and 41"


def test_rounded_counts_need_no_others_hidden_and_give_the_percentages():
    ledger, (rare, usual, other) = partition([2, 43, 352])
    rounded = Disclosure(Rule.of(None, 5), ledger).shown
    assert list(map(rounded, (rare, usual, other, Count(0), Count(7.5)))) == ["<5", "45", "350", "0", "10"]
    assert rounded(Derived("10.9", (usual, other), anew=lambda a, b: f"{a}/{b}")) == "45/350"
    assert rounded(Derived("exact", (usual,))) == "hidden"
    assert Disclosure(Rule.of(20, 2), partition([2, 43, 352])[0]).shown(usual) == "hidden"


def test_a_remark_that_was_stored_without_its_types_is_withheld():
    old, plain = Remark("Only 3 events.", "few_events"), Remark("No figures here.")
    old._words = plain._words = None
    assert "3" not in (said := Disclosure(Rule(5)).shown(old)) and "few_events" in said
    assert Disclosure(Rule(5)).shown(plain) == plain and Disclosure().shown(old) == old


def test_pooled_values_come_in_groups():
    values = np.random.default_rng(0).normal(size=23)
    pooled = Rule(5).pooled(values)
    assert np.unique(pooled, return_counts=True)[1].min() >= 5 and pooled.mean() == pytest.approx(values.mean())
    assert not len(Rule(5).pooled(values[:4])) and Rule().pooled(values) is values
