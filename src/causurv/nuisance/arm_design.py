"""A model's design under each treatment."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causurv.data.columns.coding import Arms
from causurv.data.design.encoding import Encoder, encode
from causurv.data.design.matrix import Design
from causurv.data.design.packed import PackedDesign
from causurv.data.shapes.sample import Baseline
from causurv.data.table import Table
from causurv.errors import InputError


@dataclass(frozen=True)
class ArmDesign:
    """The terms with the treatment set to each arm. If `added`, an indicator of each arm but the first is in front."""

    arms: Arms
    added: bool
    by_arm: tuple[Design, ...]
    encoder: Encoder
    features: int

    @classmethod
    def of(cls, baseline: Baseline, role: str, *, add_treatment: bool) -> "ArmDesign":
        """The formula that was given for `role`, or else the covariates and features."""
        arms, terms = baseline.arms, baseline.formulas.get(role)
        if terms is None:
            design = baseline.adjustment()
            features = len(design.names) - len(baseline.covariates.names)
            return cls(arms, add_treatment, (design,) * arms.count, baseline.encoder, features)
        design, encoder = encode(terms, _treated(baseline.frame, arms, baseline.arm))
        if arms.column not in terms.columns:
            return cls(arms, add_treatment, (design,) * arms.count, encoder, 0)
        by_arm = tuple(encoder(_treated(baseline.frame, arms, arm), arms.column) for arm in range(arms.count))
        return cls(arms, False, by_arm, encoder, 0)

    def under(self, arm: int, rows: np.ndarray | slice = slice(None)) -> Design:
        """Some subjects' design, had they been in `arm`."""
        design = self.by_arm[arm].rows(rows)
        return self._with_treatment(np.full(len(design), arm), design)

    def observed(self, arm: np.ndarray) -> Design:
        """Everyone's design under the treatment they had."""
        design = self.by_arm[0]
        if any(other is not design for other in self.by_arm):
            by_arm, changing = [PackedDesign.of(one) for one in self.by_arm], self.treatment_columns()
            columns = (np.choose(arm, [one.column(place) for one in by_arm]) for place in changing)
            chosen = PackedDesign.of_columns(len(arm), columns, tuple(design.names[place] for place in changing))
            others = np.delete(np.arange(len(design.names)), changing)
            design = chosen.beside(PackedDesign.of(design, others)).columns(np.argsort([*changing, *others]))
        return self._with_treatment(arm, design)

    def treatment_columns(self) -> list[int]:
        """The columns that depend on the treatment."""
        if self.added:
            return list(range(self.arms.count - 1))
        return [place for place, sources in enumerate(self.encoder.sources) if self.arms.column in sources]

    def strata_columns(self) -> tuple[int, ...]:
        """The columns that strata() makes."""
        return tuple(place + self.added * (self.arms.count - 1) for place in self.encoder.strata)

    def for_new(self, table: Table, features: Design | None) -> "ArmDesign":
        """The same design for other subjects."""
        given = (len(table.frame), 0) if features is None else features.matrix.shape
        if self.features and given != (len(table.frame), self.features):
            raise InputError(
                f"The fit used {self.features:,} features. Give features= with those columns and a row for each "
                "new subject."
            )
        tables = (replace(table, frame=_treated(table.frame, self.arms, arm)) for arm in range(self.arms.count))
        extra = features if self.features else None
        return replace(self, by_arm=tuple(self.encoder.encode_new(one).join(extra) for one in tables))

    def _with_treatment(self, arm: np.ndarray, design: Design) -> Design:
        return indicators(self.arms, arm).join(design) if self.added else design


def indicators(arms: Arms, arm: np.ndarray) -> Design:
    """A column for each arm but the control."""
    names = (str(arms.column),) if arms.count == 2 else tuple(f"{arms.column}[T.{one}]" for one in arms.labels[1:])
    return PackedDesign.of_columns(len(arm), (arm == other for other in range(1, arms.count)), names)


def _treated(frame: pd.DataFrame, arms: Arms, arm: np.ndarray | int) -> pd.DataFrame:
    """In a formula the treatment is 0/1, or with more arms a category whose first level is the control."""
    frame = frame.copy(deep=False)
    codes = np.broadcast_to(arm, len(frame))
    if arms.count == 2:
        frame[arms.column] = codes.astype(float)
    else:
        frame[arms.column] = pd.Categorical.from_codes(codes, pd.Index(arms.labels, dtype=object))
    return frame
