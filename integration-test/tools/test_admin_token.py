"""The admin token: how it is given, and that without it nothing changes and no client is shown."""

import json

import pytest

from harness.admin import TOKEN, WITH_TOKEN, Admin, headgate, location_of
from harness.client import OVER_LIMIT
from harness.rules import DOMAIN, descriptor, request
from harness.server import Server
from harness.web import fetch

CLIENT = "customer-4711"
ABOUT_THE_CLIENT = request(descriptor(user=CLIENT))
ROUTES = {"usage": ABOUT_THE_CLIENT, "reset": ABOUT_THE_CLIENT, "refused": None, "unmatched": None}
OPEN_PAGES = ["/", "/status", "/rlconfig", "/stats", "/metrics", "/api/status", "/api/rules", "/api/counts"]
OPEN_PAGES += ["/api/history"]


def refusing_the_client(box, env):
    server = Server(box, env).start()
    server.client.exhaust(CLIENT)
    return server


def test_only_the_whole_token_opens_the_api(box):
    server = refusing_the_client(box, WITH_TOKEN)
    wrong = [
        None,
        "",
        "Bearer",
        "Bearer ",
        f"Bearer {TOKEN[:-1]}",
        f"Bearer {TOKEN}x",
        f"Bearer {TOKEN.upper()}",
        TOKEN,
    ]

    for authorization in [*wrong, f"Basic {TOKEN}"]:
        for route, body in ROUTES.items():
            response = Admin(server, authorization).call(route, body)
            assert (response.status, response.headers["WWW-Authenticate"]) == (401, "Bearer"), (authorization, route)
            assert response.json().keys() == {"error"}

    assert server.client.hit(CLIENT) == OVER_LIMIT
    assert Admin(server, f"bearer {TOKEN}").most_refused()[0]["descriptor"] == f"user={CLIENT}"


@pytest.mark.parametrize("env", [{}, {"ADMIN_TOKEN": ""}], ids=["unset", "empty"])
def test_a_server_without_a_token_accepts_none(box, env):
    server = refusing_the_client(box, env)

    for authorization in (None, "Bearer ", f"Bearer {TOKEN}"):
        for route, body in ROUTES.items():
            response = Admin(server, authorization).call(route, body)
            assert response.status == 403
            assert "ADMIN_TOKEN" in response.json()["error"]

    assert server.client.hit(CLIENT) == OVER_LIMIT


def test_the_other_ports_and_a_get_reset_nothing(box):
    server = refusing_the_client(box, WITH_TOKEN)
    headers = {"Authorization": f"Bearer {TOKEN}"}

    assert fetch(server.http_port, "/admin/reset", json.dumps(ABOUT_THE_CLIENT).encode(), headers).status == 404
    assert Admin(server).call("reset").status == 405
    assert server.client.hit(CLIENT) == OVER_LIMIT


def test_the_open_pages_show_neither_a_client_nor_the_token(box, redis):
    server = refusing_the_client(box, redis.env | WITH_TOKEN | {"LOG_LEVEL": "trace", "REFUSAL_LOG": "true"})
    Admin(server).most_refused()

    for path in OPEN_PAGES:
        page = server.debug_page(path)
        assert (CLIENT in page, TOKEN in page) == (False, False), path
    server.wait_for_log(CLIENT)
    assert TOKEN not in server.process.output()


def test_explaining_neither_reads_nor_changes_a_counter(box, redis):
    server = Server(box, redis.env | WITH_TOKEN).start()
    as_a_refund = request(descriptor(user=CLIENT) | {"hitsAddend": "9", "isNegativeHits": True})

    def explanation():
        response = fetch(server.debug_port, "/api/explain", json.dumps(as_a_refund).encode())
        assert response.status == 200
        return response.text

    before = explanation()
    server.client.exhaust(CLIENT)

    assert explanation() == before
    assert redis.total() == 4


def test_the_server_takes_its_token_from_a_file_before_the_variable(box):
    server = Server(box, {"ADMIN_TOKEN_FILE": box.file("token", f"{TOKEN}\n"), "ADMIN_TOKEN": "other"}).start()

    assert Admin(server).call("refused").status == 200
    assert Admin(server, "Bearer other").call("refused").status == 401


@pytest.mark.parametrize("text", [None, "\n"], ids=["absent", "empty"])
def test_an_unusable_token_file_stops_the_server(box, text):
    server = Server(box, {"ADMIN_TOKEN_FILE": box.path("token") if text is None else box.file("token", text)}).spawn()

    assert server.process.exit_code() == 1
    assert "ADMIN_TOKEN_FILE" in server.log()


def test_each_way_of_giving_a_command_the_token(box):
    server = Server(box, WITH_TOKEN).start()
    right, wrong = str(box.file("token", f"{TOKEN}\n")), str(box.file("token", "wrong"))
    ways = [
        ([], WITH_TOKEN),
        ([], {"ADMIN_TOKEN_FILE": right}),
        (["--token", TOKEN], {"ADMIN_TOKEN_FILE": wrong}),
        (["--token-file", right], {"ADMIN_TOKEN": "wrong"}),
    ]

    for flags, env in ways:
        result = headgate("usage", "--domain", DOMAIN, "user=alice", *flags, **location_of(server), **env)
        assert (result.returncode, result.stderr) == (0, ""), (flags, env)


@pytest.mark.parametrize("env", [{}, {"ADMIN_TOKEN": "not-the-right-one"}], ids=["none", "wrong"])
def test_a_command_without_the_right_token_fails_and_resets_nothing(box, env):
    server = refusing_the_client(box, WITH_TOKEN)

    result = headgate("reset", "--domain", DOMAIN, f"user={CLIENT}", **location_of(server), **env)

    assert (result.returncode, result.stdout) == (1, "")
    assert "token" in result.stderr
    assert "not-the-right-one" not in result.stderr
    assert server.client.hit(CLIENT) == OVER_LIMIT
