"""Whole curves: scoring a fit at many times (`traces`), their limits (`arm_curves`), and what users ask (`result`)."""
