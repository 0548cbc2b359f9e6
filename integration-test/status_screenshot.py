"""Takes the picture of the status page that the docs show, from real servers under made-up traffic.

Usage: target/venv/bin/python integration-test/status_screenshot.py docs/images/status.png
"""

import argparse
import math
import random
import tempfile
import time
from pathlib import Path

from harness.admin import WITH_TOKEN
from harness.browser import Browser
from harness.load import in_background
from harness.paths import BINARY
from harness.redis import Redis
from harness.rules import descriptor, request, write_files
from harness.sandbox import Sandbox
from harness.server import Server
from harness.status_page import ask, origin_of, unlock
from harness.web import Json

RULES = """\
domain: shop
descriptors:
  - key: remote_address
    rate_limit: {unit: second, requests_per_unit: 20}
  - key: remote_address
    value: 10.0.0.0/8
    match: cidr
    rate_limit: {unlimited: true}
  - key: user
    rate_limit: {unit: minute, requests_per_unit: 120, algorithm: sliding_window}
    descriptors:
      - key: action
        value: checkout
        rate_limit: {unit: minute, requests_per_unit: 5}
      - key: action
        value: login
        rate_limit: {unit: hour, requests_per_unit: 10, algorithm: sliding_log}
  - key: path
    value: /exports/*
    share_threshold: true
    rate_limit: {unit: second, requests_per_unit: 10, algorithm: gcra}
  - key: path
    value: /search
    shadow_mode: true
    rate_limit: {unit: second, requests_per_unit: 40}
  - key: partner
    rate_limit: {unit: minute, requests_per_unit: 6000}
  - key: plan
    value: free
    rate_limit: {unit: second, requests_per_unit: 50}
"""


def made_up_request() -> Json:
    """Steady customers, a slow swell of searches, and a scraper that comes and goes."""
    now = time.monotonic()
    user, scraping = f"u{random.randrange(1000, 9999)}", 12 < now % 40 < 28
    weighted = [
        (30, descriptor(remote_address=f"198.51.100.{random.randrange(255)}")),
        (26 if scraping else 0, descriptor(remote_address="203.0.113.9")),
        (10, descriptor(remote_address="10.2.0.7")),
        (20, descriptor(user=user)),
        (3, descriptor(user="u4821")),
        (4, descriptor(user=user, action="checkout")),
        (0.4, descriptor(user="u7305", action="checkout")),
        (2, descriptor(user=user, action="login")),
        (0.8, descriptor(user="admin", action="login")),
        (3, descriptor(path=f"/exports/{user}.csv")),
        (27 + 6 * math.sin(now / 5), descriptor(path="/search")),
        (8, descriptor(partner="acme")),
        (6, descriptor(plan="Free")),
    ]
    sent = [each for weight, each in weighted if random.random() < weight / 40]
    return request(*sent or [descriptor(user=user)])


def main() -> None:
    parser = argparse.ArgumentParser(description="Takes a picture of the status page.")
    parser.add_argument("output", type=Path)
    parser.add_argument("--seconds", type=int, default=65, help="how long the charts fill")
    parser.add_argument("--scheme", choices=["light", "dark"], default="light")
    parser.add_argument("--width", type=int, default=1440)
    parser.add_argument("--height", type=int, default=1400)
    options = parser.parse_args()

    with tempfile.TemporaryDirectory(prefix="headgate-") as folder, Sandbox(Path(folder)) as box:
        # A relative path keeps the temporary folder's name out of the picture.
        write_files(box.root / "config", {"shop.yaml": RULES})
        write_files(box.root / "old", {"shop.yaml": RULES.replace("6000", "5000")})
        env = Redis(box).env | WITH_TOKEN
        fleet = [
            Server(box, env | {"REPLICA_NAME": f"headgate-{name}"}, command=[BINARY, "--config", rules]).start()
            for name, rules in [("a", "config"), ("b", "config"), ("c", "old")]
        ]
        browser = Browser(box)
        browser.open(origin_of(fleet[0]), options.width, height=options.height, scheme=options.scheme, scale=1.5)
        unlock(browser)
        ask(browser, "explain", "shop", "user=u7305,action=checkout")
        browser.click("h1")
        with in_background(lambda _: random.choice(fleet).client.outcome(made_up_request()), workers=2, pause=0.015):
            time.sleep(options.seconds)
            options.output.write_bytes(browser.screenshot())


if __name__ == "__main__":
    main()
