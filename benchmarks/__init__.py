"""Speed and memory against the targets, beside each peer that is installed. Run `python -m benchmarks`."""
