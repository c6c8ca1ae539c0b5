"""The result object, its diagnostics, its plots and its report."""
