"""Replays the cases in cases/ on every store, over gRPC and /json."""

import pytest

from harness.redis import Redis
from harness.replay import Replay, load_cases
from harness.stores import STORES, Memory, start_store
from harness.waiting import settled

CASES = load_cases()
REFUSED = [name for name, case in CASES.items() if case.get("refused")]
SERVED = [name for name in CASES if name not in REFUSED]


def play_within_one_window(box, case, store_name, transport):
    for _ in range(5):
        store = start_store(box, store_name)
        replay = Replay(box, case, store)
        if (steps := replay.play(transport)) is not None:
            return store, replay, steps
    pytest.fail("a window ended during every attempt")


def test_every_kind_of_case_is_present():
    assert {name.partition("/")[0] for name in SERVED} == {"recorded", "random", "corrected"}
    assert REFUSED


@pytest.mark.parametrize("transport", ["grpc", "json"])
@pytest.mark.parametrize("store_name", STORES)
@pytest.mark.parametrize("name", SERVED)
def test_replies_keys_and_stats(box, name, store_name, transport):
    case = CASES[name]
    store, replay, steps = play_within_one_window(box, case, store_name, transport)

    for number, (played, recorded) in enumerate(zip(steps, case["steps"], strict=True), 1):
        assert played == recorded, f"step {number}"
    if "keys" in case and isinstance(store, Redis):
        assert replay.keys(store) == case["keys"]
    if "stats" in case:
        assert settled(replay.stats, case["stats"]) == case["stats"]
    if "prometheus" in case:
        assert settled(replay.series, case["prometheus"]) == case["prometheus"]


@pytest.mark.parametrize("name", REFUSED)
def test_rules_are_refused(box, name):
    case = CASES[name]
    server = Replay(box, case, Memory()).server.spawn()

    assert server.process.exit_code() == 1
    assert any(file in server.log() for file in case["files"])
