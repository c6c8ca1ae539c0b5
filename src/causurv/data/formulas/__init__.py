"""Formulas and conditions as users write them: their spelling, the columns that they use, and their values."""
