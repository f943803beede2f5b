"""Middleware for FastAPI, Starlette and any other ASGI application."""

import json
from collections.abc import Awaitable, Callable, Collection, MutableMapping
from contextlib import AsyncExitStack
from typing import Any

from ._async import AsyncTallygate
from ._call import Call
from ._http import log
from ._values import Check, Error, Refused, unauthorized

__all__ = ["TallygateMiddleware", "call_of"]

Scope = MutableMapping[str, Any]
Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
App = Callable[[Scope, Receive, Send], Awaitable[None]]


def call_of(scope: Scope) -> Call:
    """Return the call of a request that the middleware has allowed."""
    call: Call = scope["tallygate.call"]
    return call


class TallygateMiddleware:
    """Runs each request and WebSocket as a call. A caller with no account gets 401.

    `identify` finds the account, by default from the caller's issued key. `describe` gives the check's other fields.
    """

    def __init__(
        self,
        app: App,
        gate: AsyncTallygate,
        *,
        identify: Callable[[Scope], Awaitable[Check | None]] | None = None,
        describe: Callable[[Scope], Check] | None = None,
        open_paths: Collection[str] = (),
    ) -> None:
        self._app = app
        self._gate = gate
        self._identify = identify or self._identify_by_key
        self._describe = describe
        self._open_paths = frozenset(open_paths)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan" or scope["path"] in self._open_paths:
            await self._app(scope, receive, send)
            return
        async with AsyncExitStack() as stack:
            try:
                check = await self._check(scope)
                call = await stack.enter_async_context(self._gate.call(**check))
            except Refused as refusal:
                await _refuse(scope, send, refusal)
                return
            except Error as error:
                log.error("a request could not be checked: %s", error)
                await _refuse(scope, send, Refused("unchecked", 503, {}, {"error": {"message": "the request could not be checked"}}))
                return

            async def send_with_headers(message: Message) -> None:
                if message["type"] == "http.response.start":
                    if message["status"] >= 400:
                        call.used_nothing()
                    own = list(message.get("headers", ()))
                    taken = {name.lower() for name, _ in own}
                    added = [header for header in _encode_headers(call.verdict.headers) if header[0] not in taken]
                    message = {**message, "headers": own + added}
                await send(message)

            scope["tallygate.call"] = call
            await self._app(scope, receive, send_with_headers)

    async def _check(self, scope: Scope) -> Check:
        caller = await self._identify(scope)
        if not caller or not caller.get("account"):
            raise unauthorized("no account was found for this request")
        described: Check = self._describe(scope) if self._describe else {}
        return {**described, **caller}

    async def _identify_by_key(self, scope: Scope) -> Check:
        headers = {name.decode("latin-1").lower(): value.decode("latin-1") for name, value in scope["headers"]}
        scheme, _, token = headers.get("authorization", "").partition(" ")
        bearer = token.strip() if scheme.lower() == "bearer" else ""
        secret = bearer or headers.get("x-api-key") or headers.get("x-goog-api-key") or headers.get("api-key")
        if not secret:
            raise unauthorized("no API key was sent: send one as Authorization: Bearer KEY")
        identity = await self._gate.identify(secret)
        return {"account": identity.account, "key": identity.key}


def _encode_headers(headers: dict[str, str]) -> list[tuple[bytes, bytes]]:
    return [(name.lower().encode(), value.encode()) for name, value in headers.items()]


async def _refuse(scope: Scope, send: Send, refusal: Refused) -> None:
    if scope["type"] == "websocket":
        await send({"type": "websocket.close", "code": 1008})
        return
    headers = {"content-type": "application/json"} | {name.lower(): value for name, value in refusal.headers.items()}
    await send({"type": "http.response.start", "status": refusal.status, "headers": _encode_headers(headers)})
    await send({"type": "http.response.body", "body": json.dumps(refusal.body).encode()})
