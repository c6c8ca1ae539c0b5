"""Time a call in a process of its own, so that its peak memory is its own too."""

import json
import pickle
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np


def hand_over(folder, data, small):
    """Leave the data for the child, with a small data set to warm up on."""
    (folder / "data.pickle").write_bytes(pickle.dumps(data))
    (folder / "small.pickle").write_bytes(pickle.dumps(small))


def in_child(module, name, folder, *flags):
    """The seconds, peak gigabytes and remark that `module` measures for one of its calls."""
    command = [sys.executable, "-m", module, name, "--child", str(folder), *flags]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()[-1])


def measure(run, folder, warm_up=True, patience=3):
    """In the child: warm up, then time `run`. It is repeated for `patience` seconds, and the median is taken."""
    warnings.simplefilter("ignore")
    if warm_up:
        run(pickle.loads((folder / "small.pickle").read_bytes()))
    with (folder / "data.pickle").open("rb") as file:
        data = pickle.load(file)
    seconds = []
    while len(seconds) < 7 and sum(seconds) < patience:
        began = time.perf_counter()
        remark = run(data)
        seconds.append(time.perf_counter() - began)
        remark = remark if isinstance(remark, str) else ""
    print(json.dumps([float(np.median(seconds)), peak_gigabytes(), remark]))


def peak_gigabytes():
    """This process's peak resident memory, where Linux reports it."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) * 1024 / 1e9 for line in lines if line.startswith("VmHWM")), float("nan"))
