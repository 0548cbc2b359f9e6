"""The status page in headless Chromium. Every test also checks that no script failed and no other origin was called."""

from collections.abc import Callable, Iterator
from typing import Any

import pytest

from harness.browser import Browser
from harness.sandbox import Sandbox
from harness.server import Env, Server
from harness.status_page import origin_of


@pytest.fixture(scope="module")
def browser(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Browser]:
    with Sandbox(tmp_path_factory.mktemp("browser")) as sandbox:
        yield Browser(sandbox)


@pytest.fixture
def visit(box: Sandbox, browser: Browser) -> Iterator[Callable[..., Server]]:
    """Starts a server, and opens its page."""
    origins = []

    def start_and_open(env: Env | None = None, rules: str | None = None, healthy: bool = True, **view: Any) -> Server:
        server = Server(box, env, rules).start(healthy=healthy)
        origins.append(origin_of(server))
        browser.open(origin_of(server), **view)
        browser.wait_for("#rule-count", "Row" if healthy else "")
        return server

    yield start_and_open
    browser.open("about:blank")
    errors, requests = browser.take_errors(), browser.take_requests()
    assert errors == []
    assert f"{origins[0]}api/status" in requests
    assert [url for url in requests if not url.startswith((*origins, "data:", "about:"))] == []
