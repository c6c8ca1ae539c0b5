"""From an estimator to its uncertainty: cross-fitting, influence values, the bootstrap and bands."""
