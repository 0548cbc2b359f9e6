"""Large rule files, and reloads in quick succession."""

import signal
import time

from harness.rules import DOMAIN
from harness.server import Server
from harness.waiting import LONGEST_WAIT


def many_rules(count: int, limit: int) -> str:
    """`limit` a day for any user, and a limit of n for each user named `u<n>`. PyYAML would take seconds over it."""

    def entry(match: str, requests: int) -> str:
        return f"  - key: user\n{match}    rate_limit:\n      unit: day\n      requests_per_unit: {requests}\n"

    named = (entry(f"    value: u{number}\n", number) for number in range(1, count))
    return f"domain: {DOMAIN}\ndescriptors:\n{entry('', limit)}{''.join(named)}"


def reload_now(server: Server, rules: str, limit: int) -> None:
    """Puts rules in force without the watcher's debounce. `limit` is theirs for a user, which shows them arrive."""
    server.write(rules)
    server.process.signal(signal.SIGHUP)
    deadline = time.monotonic() + LONGEST_WAIT
    # `eventually` pauses for longer than a reload takes.
    while server.client.limit() != limit:
        assert time.monotonic() < deadline, f"waited {LONGEST_WAIT} s for the limit {limit}"
        time.sleep(0.002)
