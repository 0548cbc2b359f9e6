"""The local cache, under each algorithm."""

import time

import pytest

from harness.client import OK, OVER_LIMIT
from harness.faults import frozen
from harness.limits import ALGORITHMS, charge, limit, limited, outcomes
from harness.rules import rule_file
from harness.server import Server
from harness.waiting import eventually

pytestmark = pytest.mark.parametrize("algorithm", ALGORITHMS)


@pytest.fixture
def connect(box, redis):
    env = redis.env | {"LOCAL_CACHE_SIZE_IN_BYTES": 100_000}
    return lambda *limits: Server(box, env, rule_file(limited(*limits))).start().client


@pytest.mark.parametrize("mode", ["always", "admitted"])
def test_a_repeated_refusal_stands_without_the_store(connect, redis, algorithm, mode):
    client = connect(limit(algorithm, charge=mode))
    assert outcomes(client, 10, 1) == [(OK, 0), (OVER_LIMIT, 0)]

    with frozen(redis.process):
        assert outcomes(client, 1, 1, 5) == [(OVER_LIMIT, 0)] * 3


def test_a_smaller_addend_than_the_refused_one_is_still_admitted(connect, algorithm):
    client = connect(limit(algorithm, charge="admitted"))

    assert outcomes(client, 7, 5, 6, 2, 1) == [(OK, 3), (OVER_LIMIT, 0), (OVER_LIMIT, 0), (OK, 1), (OK, 0)]


def test_a_refund_ends_a_cached_refusal(connect, algorithm):
    client = connect(limit(algorithm, charge="admitted"))

    assert outcomes(client, 10, 1, -2, 1) == [(OK, 0), (OVER_LIMIT, 0), (OK, 2), (OK, 1)]


def test_a_cached_refusal_ends_when_it_said(connect, algorithm):
    client = connect(limit(algorithm, 1, "second", charge="admitted"))
    refusal = eventually(lambda: (status := charge(client)).code == OVER_LIMIT and status, "a refusal")

    time.sleep(refusal.reset)

    assert refusal.reset <= 2
    assert charge(client).code == OK
