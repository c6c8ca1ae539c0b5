"""Nuisance models. Each follows scikit-learn's conventions and takes case weights."""
