"""Variables that look like a setting, and are not."""

from harness.client import ENFORCED
from harness.server import Server

SERVICE_LINKS = {
    "HOSTNAME": "ratelimit-0",
    "REDIS_PORT": "tcp://127.0.0.1:6379",
    "REDIS_PORT_6379_TCP": "tcp://127.0.0.1:6379",
    "REDIS_SERVICE_HOST": "127.0.0.1",
    "RATELIMIT_SERVICE_PORT_GRPC": "8081",
}


def test_a_typo_gets_a_warning_and_a_pods_usual_variables_do_not(box):
    server = Server(box, SERVICE_LINKS | {"BACKEND_FAILUR_MODE": "allow"}).start()

    [warning] = server.wait_for_log("did you mean")

    assert "BACKEND_FAILUR_MODE" in warning
    assert "BACKEND_FAILURE_MODE" in warning
    assert server.client.exhaust() == ENFORCED
