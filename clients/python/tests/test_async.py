import asyncio
from collections.abc import AsyncIterator
from decimal import Decimal

import anyio
import httpx
import pytest
from conftest import Customer, Relay
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route

from tallygate import AsyncTallygate, Unsettled
from tallygate.asgi import Scope, TallygateMiddleware, call_of

pytestmark = pytest.mark.anyio

REPLY = {"usage": {"prompt_tokens": 200, "completion_tokens": 50}}
CHUNK = {"choices": [{"delta": {"content": "twelve bytes"}}]}


@pytest.fixture
def anyio_backend() -> str:
    return "asyncio"


async def stalled() -> AsyncIterator[object]:
    yield CHUNK
    await asyncio.Event().wait()


async def test_cancelled_stream_is_billed(customer: Customer) -> None:
    async with AsyncTallygate() as gate:
        with anyio.CancelScope() as scope:  # it cancels every await, the settlement's too
            async with gate.call(**customer.check) as call:
                async for _ in call.astream(stalled()):
                    scope.cancel()
    assert scope.cancelled_caught
    assert customer.bill() == ("0.13", 1, 1, 0)


async def test_hold_is_renewed_and_an_exception_cancels_it(customer: Customer) -> None:
    with pytest.raises(KeyError):
        async with AsyncTallygate() as gate, gate.call(**customer.check, hold_ms=2000):
            await asyncio.sleep(2.5)
            assert await asyncio.to_thread(customer.budget, "held") == Decimal("1.1")
            raise KeyError
    assert customer.budget("held") == 0
    assert customer.bill() == ("0", 1, 0, 0)


async def test_hook_takes_a_failed_settlement(relay: Relay, customer: Customer) -> None:
    relay.faults = {"/v1/check": ["drop"], "/v1/events": ["0", "0"]}
    lost: asyncio.Queue[Unsettled] = asyncio.Queue()
    async with AsyncTallygate(relay.url, retries=1, on_unsettled=lost.put) as gate:
        async with gate.call(**customer.check) as call:
            call.report(REPLY)
        await gate.emit(*lost.get_nowait().events)
    assert customer.bill() == ("0.7", 1, 0, 0)


async def chat(request: Request) -> Response:
    return JSONResponse(call_of(request.scope).report(REPLY))


async def broken(request: Request) -> Response:
    async def lines() -> AsyncIterator[str]:
        async for _ in call_of(request.scope).astream(stalled()):
            yield "text"
            raise ConnectionError

    return StreamingResponse(lines())


def client_of(gate: AsyncTallygate, customer: Customer, **options: object) -> httpx.AsyncClient:
    app = Starlette(routes=[Route("/chat", chat), Route("/broken", broken), Route("/health", Response())])
    described = {name: value for name, value in customer.check.items() if name != "account"}
    app.add_middleware(TallygateMiddleware, gate=gate, describe=lambda _: described, open_paths=["/health"], **options)
    return httpx.AsyncClient(transport=httpx.ASGITransport(app, raise_app_exceptions=False), base_url="http://127.0.0.1")


async def test_middleware(customer: Customer) -> None:
    key = {"Authorization": "Bearer " + customer.issue_key()}
    async with AsyncTallygate() as gate, client_of(gate, customer) as client:
        assert (await client.get("/health")).status_code == 200
        assert (await client.get("/chat")).status_code == 401
        assert (await client.get("/chat", headers={"X-Api-Key": "unknown"})).status_code == 401
        allowed = await client.get("/chat", headers=key)
        assert (allowed.json(), Decimal(allowed.headers["X-Budget"])) == (REPLY, 10)
        assert (await client.get("/missing", headers=key)).status_code == 404
        await client.get("/broken", headers=key)
        assert customer.bill() == ("0.83", 3, 1, 0)

        await gate.emit({"account": customer.account, "model": "demo", "usage": {"output_tokens": 1000}})
        refused = await client.get("/chat", headers=key)
        assert (refused.status_code, refused.json()["error"]["code"]) == (402, "budget")
        assert "Retry-After" in refused.headers


async def test_middleware_serves_nobody_unchecked(relay: Relay, customer: Customer) -> None:
    async def identify(scope: Scope) -> dict[str, str]:
        return {"account": scope["query_string"].decode()}

    relay.faults = {"/v1/check": ["0"]}
    async with AsyncTallygate(relay.url, retries=0) as gate, client_of(gate, customer, identify=identify) as client:
        statuses = [(await client.get("/chat?" + account)).status_code for account in ("", customer.account, customer.account)]
    assert statuses == [401, 503, 200]
