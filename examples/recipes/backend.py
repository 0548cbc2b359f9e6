"""Stands in for the application behind Envoy: `backend.py [PORT]`, on loopback and by default 8000.

/login answers 401 unless the body is `password=right`. /chat reports 4,000 tokens, and so does
/think, after three seconds. All else is 200.
"""

import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Application(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        is_failed_login = self.path.lower().startswith("/login") and body != b"password=right"
        if self.path == "/think":
            time.sleep(3)
        self.send_response(401 if is_failed_login else 200)
        if self.path in ("/chat", "/think"):
            self.send_header("x-tokens", "4000")
        self.send_header("Content-Length", "0")
        self.end_headers()

    def do_POST(self) -> None:
        self.do_GET()


if __name__ == "__main__":
    port = int(sys.argv[1]) if len(sys.argv) > 1 else 8000
    ThreadingHTTPServer(("127.0.0.1", port), Application).serve_forever()
