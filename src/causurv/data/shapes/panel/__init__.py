"""A long table as a `Panel`, in three steps: read its rows, join them into intervals, and cut those at decisions."""
