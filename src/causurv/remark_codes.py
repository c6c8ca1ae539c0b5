"""The codes of warnings and notes. Users' programs rely on them, so none is renamed or given another meaning.

docs/warnings.md has the cause and remedy of each, and a test keeps the two lists alike.
"""

from typing import Literal

WarningCode = Literal[
    # Reading a file
    "encoding_guessed", "header_guessed", "quote_over_rows", "mixed_decimal_marks", "final_zeros_merged",
    "labels_merged", "missing_label_as_number", "failed_formula_cells", "error_cells_unseen", "columns_not_read",
    "duration_unit",
    # Columns and rows
    "subjects_dropped", "missing_value_code", "numbers_as_categories", "constant_covariates", "censored_value_absent",
    "event_labelled_as_none", "event_named_as_censoring", "zero_counted_as_event", "cause_without_events",
    "rows_are_not_subjects", "start_column_unused", "paired_by_index", "codes_without_subject", "changes_after_event",
    "most_visits_after_follow_up", "follow_up_ends_at_event", "labels_unknown",
    # Weights and overlap
    "no_overlap", "large_weights", "much_trimmed", "imbalance", "small_arm", "dominant_subject", "out_of_range",
    "horizon_out_of_reach", "horizon_extrapolated", "dependent_censoring", "rarely_observed",
    # Few events and coarse times
    "no_events", "few_events", "contrast_left_out", "few_clusters", "failed_resamples", "empty_subgroup",
    "small_subgroup", "rounded_times", "ties_bias_cox", "quantile_without_width",
    # Models
    "no_convergence", "collinear_columns", "too_many_terms", "strata_as_covariate", "no_cross_fitting",
    "flexible_learner_bias", "penalised_regression_biased", "no_own_importance",
    # Imputation
    "few_imputations", "thin_imputation_model", "cluster_covariate_imputed", "features_reduced",
    "completed_tables_unused", "completed_table_incomplete", "unknown_in_arm",
    # Strategies
    "no_followers", "few_followers", "strategy_not_possible", "weights_do_not_add_up", "step_too_long",
    "course_between_decisions", "measured_after_start", "measured_only_at_changes", "condition_constant",
    "condition_level_unknown", "condition_on_unordered_levels", "condition_on_missing_value", "condition_across_rows",
    # Treatment timing
    "starters_too_few", "start_times_rounded", "starts_at_visits", "measurement_age_ignored",
    # Plots
    "font_lacks_characters",
    # Simulation studies
    "failed_analyses", "checkpoint_unchecked",
]  # fmt: skip
NoteCode = Literal[
    "counted_as_events", "default_horizon", "follow_up_cut", "time_grid", "grouped_times", "ratio_on_intervals",
    "trimmed", "stratified_baseline", "covariate_ends_follow_up", "student_intervals", "weights_taken_as_known",
    "ratios_left_out", "censoring_model_unused", "features_unused", "population_unused", "repeats_unused",
    "nothing_imputed", "pooled_imputations", "completed_tables_found", "late_first_observation", "read_as_visits",
    "inclusive_last_day", "calendar_months", "summer_time", "repeated_rows", "rows_after_event", "rows_after_dropout",
    "visits_after_follow_up", "blank_event_as_dropout", "treated_after_follow_up", "carried_forward",
    "change_within_step", "left_at_decision", "term_hides_column", "measurement_terms_added", "identical_strategies",
    "few_starters", "late_first_visit", "binary_outcome", "measurement_age_modelled", "dropout_interactions",
    "imputed_across_arms",
]  # fmt: skip
Code = WarningCode | NoteCode | Literal["uncoded"]

# The fields that say what a remark is about. Its other fields are figures.
TOPICS = (
    "column", "columns", "keyword", "condition", "arm", "against", "pair", "cause", "causes", "strategy", "subgroup",
    "method", "models", "learner", "quantity", "table",
)  # fmt: skip
