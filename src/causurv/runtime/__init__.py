"""How work runs: compiled kernels, threads, distributed tasks, progress and safe output files."""
