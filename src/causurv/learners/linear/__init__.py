"""Regressions with a linear predictor, on one Newton solver: logistic, multinomial, Cox and their relatives."""
