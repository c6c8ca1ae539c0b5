"""Random forests on binned covariates. Hazard and regression forests share one tree."""
