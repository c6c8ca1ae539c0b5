"""What a pooled result says of its imputations."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causurv.errors import listing, note, warn
from causurv.inference.pooling import imputations_needed
from causurv.input_types import Column
from causurv.results.checks import is_effect

ASSUMPTION = (
    "Missing at random: given the observed covariates, the treatment and the outcome, whether a value is missing "
    "says nothing about it. The imputation models must also be right; double robustness does not cover them."
)
REFERENCES = (
    "Rubin DB. Multiple imputation for nonresponse in surveys.",
    "Barnard J, Rubin DB. Small-sample degrees of freedom with multiple imputation.",
)


@dataclass(frozen=True, eq=False)
class Imputations:
    """`source` is "chained" or "given". `information` has each estimate's fraction of missing information."""

    count: int
    source: str
    missing: pd.DataFrame
    information: pd.DataFrame
    # The `Sample.position` of the subjects whose value was imputed, by covariate, where that is known.
    gaps: Mapping[Column, np.ndarray] | None = None

    def tables(self) -> dict[str, pd.DataFrame]:
        """For the diagnostics."""
        return {"missing_information": self.information} | ({"missing": self.missing} if len(self.missing) else {})

    def approach(self) -> str:
        """For the methods paragraph."""
        made = f"The data were {self.count} completed tables, imputed beforehand."
        if self.source == "chained":
            shares = ", ".join(f"{row.covariate} ({row.share:.1%})" for row in self.missing.itertuples())
            made = (
                f"Missing values of {shares} were imputed {self.count} times by chained equations, "
                "from the other covariates, the treatment and the outcome."
            )
        return (
            f"{made} Each completed table was analysed in full, and the estimates were pooled by Rubin's rules, "
            "ratios on the log scale, with Barnard and Rubin's degrees of freedom."
        )

    def review(self, method: str) -> None:
        """Say what was imputed and what that cost the method's effects, and warn if more imputations are needed."""
        rows = self.information[self.information["method"] == method]
        effects = is_effect(rows)
        fraction = float((rows[effects] if effects.any() else rows)["fraction"].max())
        of = f" of {listing(self.missing['covariate'])}" if len(self.missing) else ""
        said = f"Pooled over {self.count} imputations{of}."
        if pd.isna(fraction):
            note(said)
            return
        note(f"{said} The fraction of missing information is at most {fraction:.2f} for an effect; see diagnostics().")
        if (needed := imputations_needed(fraction)) > self.count:
            remedy = f"Set imputations={needed} or more"
            if self.source != "chained":
                remedy = f"Give {needed} or more completed tables"
            warn(
                f"{self.count} imputations are few for a fraction of missing information of {fraction:.2f}: another "
                f"set would change the standard error by over 5%. {remedy}."
            )
