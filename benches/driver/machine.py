"""The cores, and what the kernel knows of a process."""

import os
import re
import subprocess
import time
from pathlib import Path

_CORES = sorted(os.sched_getaffinity(0))

ON_SERVER_CORE = ("taskset", "--cpu-list", str(_CORES[0]))
ON_BOTH_CORES = ("taskset", "--cpu-list", ",".join(map(str, _CORES[:2])))


def leave_the_server_core() -> None:
    """Moves this process, and whatever it starts without `ON_SERVER_CORE`, to another core."""
    if len(_CORES) < 2:
        raise SystemExit("The benchmark needs two cores.")
    os.sched_setaffinity(0, {_CORES[1]})


def describe_machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    redis = subprocess.check_output(["redis-server", "--version"], text=True).partition("v=")[2].split()[0]
    return f"{model[1] if model else os.uname().machine}, {len(_CORES)} cores, Redis {redis}."


def cpu_microseconds(pid: int) -> float:
    # The kernel's id for a process's CPU clock, which is far finer than the ticks in /proc.
    return time.clock_gettime((~pid << 3) | 2) * 1e6


def _status_bytes(pid: int, field: str) -> int:
    return int(Path(f"/proc/{pid}/status").read_text().partition(f"{field}:")[2].split()[0]) * 1024


def resident_bytes(pid: int) -> int:
    return _status_bytes(pid, "VmRSS")


def peak_bytes(pid: int) -> int:
    return _status_bytes(pid, "VmHWM")
