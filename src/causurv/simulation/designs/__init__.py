"""One module for each paper. Published figures are (bias, SD, mean SE, coverage)."""
