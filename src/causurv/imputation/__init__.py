"""Completed tables: drawn by chained equations, or given by the user."""
