"""Run the cases, each in a process of its own, and print a Markdown table."""

import argparse
import json
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks import peers
from benchmarks.cases import CASES


def measure(name, folder, peer):
    """In the child: warm up on the small data set, then time the case. Short cases take a median."""
    case = CASES[name]
    run = peers.PYTHON[case.peer] if peer else case.run
    warnings.simplefilter("ignore")
    if case.warm_up:
        run(pickle.loads((folder / "small.pickle").read_bytes()))
    with (folder / "data.pickle").open("rb") as file:
        data = pickle.load(file)
    seconds = []
    while len(seconds) < 7 and sum(seconds) < 3:
        began = time.perf_counter()
        remark = run(data)
        seconds.append(time.perf_counter() - began)
    print(json.dumps([float(np.median(seconds)), peak_gigabytes(), remark if isinstance(remark, str) else ""]))


def peak_gigabytes():
    """This process's peak resident memory, where Linux reports it."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) * 1024 / 1e9 for line in lines if line.startswith("VmHWM")), float("nan"))


def in_child(name, folder, *flags):
    command = [sys.executable, "-m", "benchmarks", name, "--child", str(folder), *flags]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()[-1])


def row(name, size, folder):
    case = CASES[name]
    data = case.make(size, np.random.default_rng(1))
    (folder / "data.pickle").write_bytes(pickle.dumps(data))
    (folder / "small.pickle").write_bytes(pickle.dumps(case.make(300, np.random.default_rng(2))))
    seconds, memory, remark = in_child(name, folder)
    beside = ""
    if case.peer and not peers.is_installed(case.peer):
        beside = f"{case.peer}: not installed"
    elif case.peer:
        theirs, their_memory = (
            in_child(name, folder, "--peer")[:2] if case.peer in peers.PYTHON else peers.in_r(case.peer, data, folder)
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
        measure(arguments.cases[0], arguments.child, arguments.peer)
        return
    print("| case | n | seconds | peak GB | peer or remark | target |\n| --- | --: | --: | --: | --- | --- |")
    for name in arguments.cases or CASES:
        size = CASES[name].size
        for n in (size // 10, size) if CASES[name].scales else (size,):
            with tempfile.TemporaryDirectory() as folder:
                print(row(name, n, Path(folder)), flush=True)


if __name__ == "__main__":
    main()
