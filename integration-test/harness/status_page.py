"""The status page, as an operator uses it."""

from harness.admin import TOKEN
from harness.browser import Browser
from harness.ports import LOOPBACK
from harness.server import Server


def origin_of(server: Server) -> str:
    return f"http://{LOOPBACK}:{server.debug_port}/"


def ask(browser: Browser, button: str, domain: str, *descriptors: str) -> None:
    """Fills in the request box, and presses `explain`, `usage` or `reset`."""
    browser.type("#domain", domain)
    browser.type("#descriptors", "\n".join(descriptors))
    browser.click(f"#{button}")


def unlock(browser: Browser, token: str = TOKEN) -> None:
    browser.type("#token", token)
    browser.click("#unlock")
