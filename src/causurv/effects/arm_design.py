"""A model's design under either treatment."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from causurv.data.design import Design, Encoder, encode
from causurv.data.sample import Baseline
from causurv.data.table import Table
from causurv.errors import InputError


@dataclass(frozen=True)
class ArmDesign:
    """The terms with the treatment set to 0 and to 1. If `added`, the treatment is put in front of them."""

    treatment: Any
    added: bool
    by_arm: tuple[Design, Design]
    encoder: Encoder
    features: int

    @classmethod
    def of(cls, baseline: Baseline, role: str, *, add_treatment: bool) -> "ArmDesign":
        """The formula that was given for `role`, or else the covariates and features."""
        column, terms = baseline.arms.column, baseline.formulas.get(role)
        if terms is None:
            design = baseline.adjustment()
            features = len(design.names) - len(baseline.covariates.names)
            return cls(column, add_treatment, (design, design), baseline.encoder, features)
        design, encoder = encode(terms, _treated(baseline.frame, column, baseline.arm))
        if column not in terms.columns:
            return cls(column, add_treatment, (design, design), encoder, 0)
        control, treated = (encoder(_treated(baseline.frame, column, arm)) for arm in (0, 1))
        return cls(column, False, (control, treated), encoder, 0)

    def under(self, arm: int, rows: Any = slice(None)) -> Design:
        """Some subjects' design, had they been in `arm`."""
        design = self.by_arm[arm].rows(rows)
        return self._with_treatment(np.full(len(design), arm), design)

    def observed(self, arm: np.ndarray) -> Design:
        """Everyone's design under the treatment they had."""
        control, treated = self.by_arm
        if control is not treated:
            control = Design(np.where(arm[:, None], treated.matrix, control.matrix), control.names)
        return self._with_treatment(arm, control)

    def treatment_columns(self) -> list[int]:
        """The columns that depend on the treatment."""
        if self.added:
            return [0]
        return [place for place, sources in enumerate(self.encoder.sources) if self.treatment in sources]

    def for_new(self, table: Table, features: Design | None) -> "ArmDesign":
        """The same design for other subjects."""
        given = (len(table.frame), 0) if features is None else features.matrix.shape
        if self.features and given != (len(table.frame), self.features):
            raise InputError(
                f"The fit used {self.features:,} features. Give features= with those columns and a row for each "
                "new subject."
            )
        control, treated = (
            self.encoder.encode_new(replace(table, frame=_treated(table.frame, self.treatment, arm))) for arm in (0, 1)
        )
        extra = features if self.features else None
        return replace(self, by_arm=(control.join(extra), treated.join(extra)))

    def _with_treatment(self, arm: np.ndarray, design: Design) -> Design:
        return Design(arm[:, None].astype(float), (str(self.treatment),)).join(design) if self.added else design


def _treated(frame: Any, column: Any, arm: Any) -> Any:
    frame = frame.copy(deep=False)
    frame[column] = np.broadcast_to(arm, len(frame)).astype(float)
    return frame
