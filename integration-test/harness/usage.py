"""What a process uses, as Linux reports it."""

from pathlib import Path

from harness.process import Process


def memory_megabytes(process: Process, *, peak: bool = False) -> float:
    """Resident memory, in millions of bytes."""
    fields = dict(line.split(":", 1) for line in Path(f"/proc/{process.pid}/status").read_text().splitlines())
    return int(fields["VmHWM" if peak else "VmRSS"].split()[0]) * 1024 / 1e6


def worker_nanoseconds(process: Process) -> dict[str, int]:
    """The CPU time of each of the server's worker threads."""
    times = {}
    for thread in Path(f"/proc/{process.pid}/task").iterdir():
        try:
            name, nanoseconds = (thread / "comm").read_text().strip(), (thread / "schedstat").read_text().split()[0]
        except (FileNotFoundError, ProcessLookupError):
            continue  # A pooled thread has ended meanwhile.
        if name.startswith("worker-"):
            times[name] = int(nanoseconds)
    return times
