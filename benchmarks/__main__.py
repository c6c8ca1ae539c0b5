"""Run the cases, each in a process of its own, and print a Markdown table."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import peers
from benchmarks.cases import CASES
from benchmarks.measuring import hand_over, in_child, measure


def row(name, size, folder):
    case = CASES[name]
    data = case.make(size, np.random.default_rng(1))
    hand_over(folder, data, case.make(300, np.random.default_rng(2)))
    seconds, memory, remark = in_child("benchmarks", name, folder)
    beside = ""
    if case.peer and not peers.is_installed(case.peer):
        beside = f"{case.peer}: not installed"
    elif case.peer:
        theirs, their_memory = (
            in_child("benchmarks", name, folder, "--peer")[:2]
            if case.peer in peers.PYTHON
            else peers.in_r(case.peer, data, folder)
        )
        beside = f"{case.peer}: {theirs:.3g} s, {their_memory:.2f} GB ({theirs / seconds:.3g}x)"
    target = case.target if size == case.size else ""
    remarks = "; ".join(filter(None, [beside, remark]))
    return f"| `{name}` | {size:,} | {seconds:.3g} | {memory:.2f} | {remarks} | {target} |"


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"Default: all of {', '.join(CASES)}.")
    parser.add_argument("--child", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--peer", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {list(CASES)}")
    if arguments.child:
        case = CASES[arguments.cases[0]]
        measure(peers.PYTHON[case.peer] if arguments.peer else case.run, arguments.child, case.warm_up)
        return
    print("| case | n | seconds | peak GB | peer or remark | target |\n| --- | --: | --: | --: | --- | --- |")
    for name in arguments.cases or CASES:
        size = CASES[name].size
        for n in (size // 10, size) if CASES[name].scales else (size,):
            with tempfile.TemporaryDirectory() as folder:
                print(row(name, n, Path(folder)), flush=True)


if __name__ == "__main__":
    main()
