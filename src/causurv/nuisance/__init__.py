"""The treatment, outcome and censoring models of a sample, cross-fitted, with their bounds and checks."""
