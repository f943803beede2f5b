"""The client for threads."""

import itertools
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self, Unpack
from urllib.parse import quote

import httpx

from . import _http
from ._call import Call, unsettled
from ._values import JSON, Account, Check, Error, Event, Identity, Unsettled, Verdict, encode, new_id


class Tallygate:
    """A client that threads may share. Without `on_unsettled`, a settlement that fails is logged and raised."""

    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        *,
        retries: int = 4,
        timeout_seconds: float = 20,
        on_unsettled: Callable[[Unsettled], None] | None = None,
    ) -> None:
        self._client = httpx.Client(base_url=_http.address(url), headers=_http.headers(token), timeout=timeout_seconds)
        self._retries = retries
        self._on_unsettled = on_unsettled

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._client.close()

    @contextmanager
    def call(self, **check: Unpack[Check]) -> Iterator[Call]:
        """Check a call, or raise Refused. Keep its hold while the block runs, and settle however the block ends."""
        body = _http.check_body(check)
        call = Call(check, Verdict.read(self._request("POST", "/v1/check", body)))
        ended = threading.Event()
        failed = True
        try:
            if call.verdict.held:
                threading.Thread(target=self._renew, args=(call, body["hold_ms"], ended), daemon=True).start()
            yield call
            failed = False
        finally:
            ended.set()
            self._settle(call, call._end(failed=failed))

    def emit(self, *events: Event) -> None:
        """Report usage that had no check, or the events of an Unsettled. It raises Unsettled if that fails."""
        with_ids: list[Event] = [{**event, "id": event.get("id") or new_id()} for event in events]
        try:
            self._request("POST", "/v1/events", with_ids)
        except Error as error:
            raise Unsettled(with_ids, error) from error

    def identify(self, secret: str) -> Identity:
        """Tell whose key a secret is, or raise Refused with status 401."""
        return Identity.read(self._request("POST", "/v1/keys/identify", {"key": secret}))

    def account(self, account: str) -> Account:
        """Read an account's standing, which needs a token with the right to read."""
        return Account.read(self._request("GET", "/v1/accounts/" + quote(account, safe="")))

    def _renew(self, call: Call, hold_ms: int, ended: threading.Event) -> None:
        while not ended.wait(hold_ms / 3000):
            try:
                self._request("POST", "/v1/holds/renew", {"admission": call.verdict.admission, "hold_ms": hold_ms})
            except Error as error:
                _http.log.warning("a hold was not renewed: %s", error)

    def _settle(self, call: Call, events: list[Event]) -> None:
        if not events and call.verdict.held:
            try:
                self._request("POST", "/v1/holds/cancel", {"admission": call.verdict.admission})
            except Error as error:
                _http.log.warning("a hold was not cancelled, and will expire: %s", error)
        for sent, event in enumerate(events):
            try:
                self._send(call, event)
            except Exception as error:
                lost = unsettled(events[sent:], error)
                if self._on_unsettled:
                    self._on_unsettled(lost)
                    return
                _http.log.error("%s", lost)
                raise lost from error
            except BaseException:
                _http.log.error("%s", unsettled(events[sent:], Error("the process was interrupted")))
                raise

    def _send(self, call: Call, event: Event) -> None:
        try:
            self._request("POST", "/v1/events", event)
        except Error as error:
            mended = call._mend(event, error)
            if mended is None:
                raise
            _http.log.warning("event %s is sent again without what was rejected: %s", event["id"], error)
            self._send(call, mended)

    def _request(self, method: str, path: str, body: object = None) -> JSON:
        content = None if body is None else encode(body)
        attempts = itertools.count()
        while True:
            outcome: httpx.Response | httpx.RequestError
            try:
                outcome = self._client.request(method, path, content=content)
            except httpx.RequestError as error:
                outcome = error
            answer = _http.answer_of(outcome)
            if not isinstance(answer, Error):
                return answer
            time.sleep(_http.pause(outcome, answer, next(attempts), self._retries))
