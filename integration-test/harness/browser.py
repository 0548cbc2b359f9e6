"""Headless Chromium, driven over the WebDriver protocol, and sending to nothing but loopback.

No flag stops its check for an IPv6 route, which connects a UDP socket to a public address and sends no packet.
"""

import base64
import json
import os
from typing import Any

from harness.ports import LOOPBACK
from harness.process import Process
from harness.sandbox import Sandbox
from harness.waiting import eventually
from harness.web import Json, fetch, status_of

_ARGUMENTS = [
    "--headless",
    # Its sandbox cannot start as root, or in most containers.
    "--no-sandbox",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    # With a pipe in place of a port, the browser ends when its driver does.
    "--remote-debugging-pipe",
    f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {LOOPBACK}",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-features=MediaRouter,OptimizationHints,NetworkTimeServiceQuerying,AutofillServerCommunication",
    "--hide-scrollbars",
]


class Browser:
    """Elements are named by CSS selectors. Clicks and keys are real input, so they fail on what a user cannot reach."""

    def __init__(self, box: Sandbox) -> None:
        self._port = box.port()
        home = str(box.folder("home"))
        driver = Process(box, ["chromedriver", f"--port={self._port}"], {"PATH": os.environ["PATH"], "HOME": home})
        driver.wait_for_listener(self._port)
        box.callback(status_of, self._port, "/shutdown")
        capabilities = {
            "goog:chromeOptions": {"args": _ARGUMENTS},
            "goog:loggingPrefs": {"browser": "SEVERE", "performance": "INFO"},
        }
        self._session = "/session"
        self._session += "/" + self._command("", {"capabilities": {"alwaysMatch": capabilities}})["sessionId"]

    def _command(self, path: str, body: Json | None = None) -> Any:
        response = fetch(self._port, self._session + path, None if body is None else json.dumps(body).encode())
        assert response.status == 200, response.json()["value"]["message"]
        return response.json()["value"]

    def _devtools(self, method: str, **parameters: object) -> None:
        self._command("/goog/cdp/execute", {"cmd": method, "params": parameters})

    def open(
        self,
        url: str,
        width: int = 1440,
        height: int = 900,
        scheme: str = "light",
        scale: float = 1,
        touch: bool = False,
    ) -> None:
        self._devtools("Emulation.setTouchEmulationEnabled", enabled=touch)
        self._devtools(
            "Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=scale, mobile=False
        )
        self._devtools("Emulation.setEmulatedMedia", features=[{"name": "prefers-color-scheme", "value": scheme}])
        self._command("/url", {"url": url})

    def evaluate(self, expression: str, *arguments: object) -> Any:
        return self._command("/execute/sync", {"script": f"return {expression}", "args": arguments})

    def texts(self, selector: str) -> list[str]:
        """The text of each such element that is shown, with single spaces."""
        shown = "[...document.querySelectorAll(arguments[0])].filter((each) => each.checkVisibility())"
        return [" ".join(text.split()) for text in self.evaluate(f"{shown}.map((e) => e.innerText ?? '')", selector)]

    def text(self, selector: str) -> str:
        return " ".join(self.texts(selector))

    def wait_for(self, selector: str, *phrases: str) -> str:
        """Waits until such an element is shown, and the text of all of them holds each phrase."""

        def is_there() -> bool:
            texts = self.texts(selector)
            return bool(texts) and all(phrase in " ".join(texts) for phrase in phrases)

        try:
            eventually(is_there, f"{selector} to show {phrases}")
        except AssertionError as failure:
            raise AssertionError(f"{failure}; it shows {self.texts(selector)}") from None
        return self.text(selector)

    def _element(self, selector: str) -> str:
        [reference] = self._command("/element", {"using": "css selector", "value": selector}).values()
        return f"/element/{reference}"

    def choose(self, select: str, value: str) -> None:
        option = self._element(f"{select} [value='{value}']")
        self._command(f"{option}/click", {})

    def click(self, selector: str) -> None:
        self.wait_for(selector)
        # The driver's own scrolling may leave the element under a bar that sticks to the top.
        self.evaluate("document.querySelector(arguments[0]).scrollIntoView({block: 'nearest'})", selector)
        self._command(f"{self._element(selector)}/click", {})

    def middle_of(self, selector: str) -> tuple[float, float]:
        """Where an element is on the screen, once it has been scrolled to."""
        self.wait_for(selector)
        found = "document.querySelector(arguments[0])"
        self.evaluate(f"{found}.scrollIntoView({{block: 'center'}})", selector)
        box = self.evaluate(f"{found}.getBoundingClientRect()", selector)
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    def tap(self, x: float, y: float) -> None:
        self._devtools("Input.dispatchTouchEvent", type="touchStart", touchPoints=[{"x": x, "y": y}])
        self._devtools("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])

    def is_on_screen(self, selector: str) -> bool:
        """Whether the top of an element is in the window."""
        top = self.evaluate("document.querySelector(arguments[0]).getBoundingClientRect().top", selector)
        return bool(0 <= top < self.evaluate("innerHeight"))

    def press(self, selector: str, keys: str) -> None:
        self.wait_for(selector)
        self._command(f"{self._element(selector)}/value", {"text": keys})

    def type(self, selector: str, text: str) -> None:
        """Types over whatever the field holds."""
        select_all_and_delete = "\ue009a\ue000\ue003"
        self.press(selector, select_all_and_delete + text)

    def screenshot(self) -> bytes:
        return base64.b64decode(self._command("/screenshot"))

    def take_errors(self) -> list[str]:
        """Uncaught exceptions and blocked content since the last call. An HTTP error is the page's to handle."""
        entries = self._command("/se/log", {"type": "browser"})
        return [entry["message"] for entry in entries if entry["source"] != "network"]

    def take_requests(self) -> list[str]:
        """The URLs that pages have asked for since the last call."""
        events = [json.loads(each["message"])["message"] for each in self._command("/se/log", {"type": "performance"})]
        return [each["params"]["request"]["url"] for each in events if each["method"] == "Network.requestWillBeSent"]
