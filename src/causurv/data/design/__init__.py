"""Covariates as the matrices that learners see: dense, packed into bits, or sparse features."""
