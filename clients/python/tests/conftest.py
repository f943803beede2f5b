"""The tests run against the `tallygate up` that clients/check starts, each on an account of its own."""

import os
import threading
from collections.abc import Iterator
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest

from tallygate import Check, Tallygate, new_id

ADMIN = httpx.Client(base_url=os.environ["TALLYGATE_URL"], headers={"Authorization": "Bearer " + os.environ["TALLYGATE_TOKEN"]}, timeout=30)


class Customer:
    def __init__(self) -> None:
        self.account = new_id()
        self.check: Check = {"account": self.account, "model": "demo", "estimate": {"input_tokens": 100, "output_tokens": 100}}

    def bill(self) -> tuple[str, int, int, int]:
        """Return the cost, the requests, and the counts of estimated and of unpriced events."""
        rows = ADMIN.get("/v1/usage", params={"account": self.account}).raise_for_status().json()["rows"]
        (row,) = rows or [{"cost": "0", "requests": 0}]
        return format(Decimal(row["cost"]).normalize(), "f"), row["requests"], row.get("estimated", 0), row.get("unpriced", 0)

    def budget(self, field: str) -> Decimal:
        return Decimal(ADMIN.get(f"/v1/accounts/{self.account}").raise_for_status().json()["limits"][0][field])

    def issue_key(self) -> str:
        return ADMIN.post(f"/v1/accounts/{self.account}/keys", json={"name": "live"}).raise_for_status().json()["key"]


class Relay(ThreadingHTTPServer):
    """Stands before Tallygate. A path's next requests meet its faults: "drop" loses the answer, and a number is a 503's Retry-After."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), RelayHandler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.faults: dict[str, list[str]] = {}
        self.seen: list[str] = []


class RelayHandler(BaseHTTPRequestHandler):
    server: Relay

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.seen.append(self.path)
        faults = self.server.faults.get(self.path)
        fault = faults.pop(0) if faults else ""
        answer = httpx.Response(503, json={"error": "busy"}) if fault.isdigit() else ADMIN.post(self.path, content=body)
        if fault != "drop":
            self.send_response_only(answer.status_code)
            self.send_header("Retry-After", fault or "0")
            self.end_headers()
            self.wfile.write(answer.content)


@pytest.fixture
def customer() -> Customer:
    return Customer()


@pytest.fixture
def gate() -> Iterator[Tallygate]:
    with Tallygate() as client:
        yield client


@pytest.fixture
def relay() -> Iterator[Relay]:
    with Relay() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()
