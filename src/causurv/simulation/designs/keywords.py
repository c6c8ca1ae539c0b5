"""The keywords in which the designs' analyses differ, for each question."""

from collections.abc import Mapping, Sequence
from typing import TypedDict

from causurv.input_types import CensoringChoice, Label, TreatmentChoice


class _Shared(TypedDict, total=False):
    method: str | Sequence[str]
    resamples: int


class _Learnt(_Shared, total=False):
    treatment_model: TreatmentChoice
    censoring_model: CensoringChoice
    folds: int


class IncidenceKeywords(_Learnt, total=False):
    """Of `risk`, `time_lost` and `restricted_mean`."""

    outcome_model: str | Mapping[Label, str]
    learners: str
    variance: str
    trim: float


class HazardKeywords(_Learnt, total=False):
    """Of `hazard_difference`."""

    outcome_model: str
    variance: str


class CountKeywords(_Shared, total=False):
    """Of `mean_count`."""

    treatment_model: str
    outcome_model: str | None
    censoring_model: CensoringChoice


class TimingKeywords(_Shared, total=False):
    """Of `treatment_timing`."""

    censoring_model: str
    effect: str
    steps: int
