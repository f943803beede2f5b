"""The client for asyncio."""

import asyncio
import inspect
import itertools
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Self, Unpack
from urllib.parse import quote

import httpx

from . import _http
from ._call import Call, unsettled
from ._values import JSON, Account, Check, Error, Event, Identity, Unsettled, Verdict, encode, new_id


class AsyncTallygate:
    """A client for one event loop. Without `on_unsettled`, a settlement that fails is logged and raised."""

    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        *,
        retries: int = 4,
        timeout_seconds: float = 20,
        on_unsettled: Callable[[Unsettled], Awaitable[None] | None] | None = None,
    ) -> None:
        self._client = httpx.AsyncClient(base_url=_http.address(url), headers=_http.headers(token), timeout=timeout_seconds)
        self._retries = retries
        self._on_unsettled = on_unsettled
        self._settlements: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        """Wait for the settlements of cancelled calls, and close the connections."""
        await asyncio.gather(*self._settlements, return_exceptions=True)
        await self._client.aclose()

    @asynccontextmanager
    async def call(self, **check: Unpack[Check]) -> AsyncIterator[Call]:
        """Check a call, or raise Refused. Keep its hold while the block runs, and settle however the block ends."""
        body = _http.check_body(check)
        call = Call(check, Verdict.read(await self._request("POST", "/v1/check", body)))
        renewal = asyncio.create_task(self._renew(call, body["hold_ms"]))
        failed = True
        try:
            yield call
            failed = False
        finally:
            renewal.cancel()
            # A task of its own goes on when this one is cancelled, as Starlette's is at every await after a hang-up.
            settlement = asyncio.create_task(self._settle(call, call._end(failed=failed)))
            self._settlements.add(settlement)
            settlement.add_done_callback(self._settlements.discard)
            await asyncio.shield(settlement)

    async def emit(self, *events: Event) -> None:
        """Report usage that had no check, or the events of an Unsettled. It raises Unsettled if that fails."""
        with_ids: list[Event] = [{**event, "id": event.get("id") or new_id()} for event in events]
        try:
            await self._request("POST", "/v1/events", with_ids)
        except Error as error:
            raise Unsettled(with_ids, error) from error

    async def identify(self, secret: str) -> Identity:
        """Tell whose key a secret is, or raise Refused with status 401."""
        return Identity.read(await self._request("POST", "/v1/keys/identify", {"key": secret}))

    async def account(self, account: str) -> Account:
        """Read an account's standing, which needs a token with the right to read."""
        return Account.read(await self._request("GET", "/v1/accounts/" + quote(account, safe="")))

    async def _renew(self, call: Call, hold_ms: int) -> None:
        while call.verdict.held:
            await asyncio.sleep(hold_ms / 3000)
            try:
                await self._request("POST", "/v1/holds/renew", {"admission": call.verdict.admission, "hold_ms": hold_ms})
            except Error as error:
                _http.log.warning("a hold was not renewed: %s", error)

    async def _settle(self, call: Call, events: list[Event]) -> None:
        if not events and call.verdict.held:
            try:
                await self._request("POST", "/v1/holds/cancel", {"admission": call.verdict.admission})
            except Error as error:
                _http.log.warning("a hold was not cancelled, and will expire: %s", error)
        for sent, event in enumerate(events):
            try:
                await self._send(call, event)
            except Exception as error:
                lost = unsettled(events[sent:], error)
                if self._on_unsettled:
                    handled = self._on_unsettled(lost)
                    if inspect.isawaitable(handled):
                        await handled
                    return
                _http.log.error("%s", lost)
                raise lost from error
            except BaseException:
                _http.log.error("%s", unsettled(events[sent:], Error("the event loop was stopped")))
                raise

    async def _send(self, call: Call, event: Event) -> None:
        try:
            await self._request("POST", "/v1/events", event)
        except Error as error:
            mended = call._mend(event, error)
            if mended is None:
                raise
            _http.log.warning("event %s is sent again without what was rejected: %s", event["id"], error)
            await self._send(call, mended)

    async def _request(self, method: str, path: str, body: object = None) -> JSON:
        content = None if body is None else encode(body)
        attempts = itertools.count()
        while True:
            outcome: httpx.Response | httpx.RequestError
            try:
                outcome = await self._client.request(method, path, content=content)
            except httpx.RequestError as error:
                outcome = error
            answer = _http.answer_of(outcome)
            if not isinstance(answer, Error):
                return answer
            await asyncio.sleep(_http.pause(outcome, answer, next(attempts), self._retries))
