"""Sends one burst across a window's edge to a real server on Redis, and draws what each algorithm admits."""

import time
from pathlib import Path

from driver.scratch import scratch
from harness.client import OK
from harness.paths import PROJECT
from harness.redis import Redis
from harness.rules import descriptor, request, rule_file
from harness.server import Server
from harness.web import Json

IN_DOCS = PROJECT / "docs/images/burst.svg"

_LIMIT, _WINDOW = 20, 4
_CALLS_A_SECOND = 50
# In seconds from the edge.
_AXIS_START, _BURST_START, _END = -1, -0.6, 5

_RULES: dict[str, Json] = {
    "fixed_window": {},
    "sliding_log": {"algorithm": "sliding_log"},
    "sliding_window": {"algorithm": "sliding_window"},
    "gcra": {"algorithm": "gcra"},
    "gcra, burst: 5": {"algorithm": "gcra", "burst": 5},
}

_WIDTH, _LEFT, _RIGHT, _TOP, _ROW = 860, 140, 720, 92, 48
_INK, _MUTED, _GRID, _ADMITTED, _REFUSED = "#1f2328", "#59636e", "#e4e7eb", "#0969da", "#c4cad1"

# When each call was made, and whether it was admitted.
Calls = list[tuple[float, bool]]


def _record(binary: Path) -> dict[str, Calls]:
    size = {"unit": "second", "unit_multiplier": _WINDOW, "requests_per_unit": _LIMIT}
    rules = [{"key": "rule", "value": name, "rate_limit": size | fields} for name, fields in _RULES.items()]
    asked = request(*(descriptor(rule=name) for name in _RULES))
    calls: dict[str, Calls] = {name: [] for name in _RULES}
    with scratch() as box:
        client = Server(box, Redis(box).env, rule_file(*rules), [binary]).start().client
        client.hit()  # Connects.
        edge = (time.time() // _WINDOW + 2) * _WINDOW
        for number in range(round((_END - _BURST_START) * _CALLS_A_SECOND)):
            time.sleep(max(0, edge + _BURST_START + number / _CALLS_A_SECOND - time.time()))
            statuses = client.ask(asked)["statuses"]
            answered = time.time() - edge
            for name, status in zip(_RULES, statuses, strict=True):
                calls[name].append((answered, status["code"] == OK))
    return calls


def _most_within(calls: Calls, seconds: float) -> int:
    times = [at for at, admitted in calls if admitted]
    # A reply comes a little after its decision, so half the gap between two calls is left as slack.
    span = seconds - 0.5 / _CALLS_A_SECOND
    return max(sum(start <= at < start + span for at in times) for start in times)


def _x(seconds: float) -> float:
    return round(_LEFT + (seconds - _AXIS_START) / (_END - _AXIS_START) * (_RIGHT - _LEFT), 1)


def _text(x: float, y: float, words: object, anchor: str = "start", fill: str = _INK, extra: str = "") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}" fill="{fill}"{extra}>{words}</text>'


def _ticks(times: list[float], middle: float, height: int, colour: str) -> str:
    strokes = "".join(f"M{_x(at)} {middle - height / 2}v{height}" for at in times)
    return f'<path d="{strokes}" stroke="{colour}" stroke-width="1.4"/>'


def _svg(calls: dict[str, Calls]) -> str:
    bottom = _TOP + _ROW * len(calls)
    title = f"A limit of {_LIMIT} per {_WINDOW} s, offered {_CALLS_A_SECOND} calls a second"
    columns = {1: _RIGHT + 45, _WINDOW: _RIGHT + 100}
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {bottom + 52}" width="{_WIDTH}" '
        'font-family="system-ui, sans-serif" font-size="13">',
        f"<title>{title}</title>",
        '<rect width="100%" height="100%" fill="#fff"/>',
        _text(16, 28, title, extra=' font-size="16" font-weight="600"'),
        _text(16, 48, "Tall blue marks are admitted calls. Short grey ones are refused.", fill=_MUTED),
        _text(_RIGHT + 72, _TOP - 26, "Most admitted in", "middle", _MUTED),
        *(_text(x, _TOP - 8, f"{seconds} s", "middle", _MUTED) for seconds, x in columns.items()),
        _text((_LEFT + _RIGHT) / 2, bottom + 40, "Seconds from the edge of a fixed window", "middle", _MUTED),
    ]
    for second in range(_AXIS_START, _END + 1):
        is_edge = second % _WINDOW == 0
        style = f'stroke="{_MUTED}" stroke-dasharray="4 3"' if is_edge else f'stroke="{_GRID}"'
        parts += [
            f'<path d="M{_x(second)} {_TOP}V{bottom}" {style}/>',
            _text(_x(second), bottom + 18, second, "middle"),
        ]
        if is_edge:
            parts.append(_text(_x(second), _TOP - 8, "edge", "middle", _MUTED))
    for row, (name, own) in enumerate(calls.items()):
        middle = _TOP + _ROW * (row + 0.5)
        parts += [
            _text(16, middle + 4, name),
            _ticks([at for at, admitted in own if not admitted], middle, 6, _REFUSED),
            _ticks([at for at, admitted in own if admitted], middle, 28, _ADMITTED),
            *(_text(x, middle + 4, _most_within(own, seconds), "middle") for seconds, x in columns.items()),
        ]
    return "\n".join([*parts, "</svg>\n"])


def draw(binary: Path, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(_svg(_record(binary)))
    print(f"Drew {path}")
