import json
import os
import time
import uuid
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path

import pytest
from anthropic.types import Message
from conftest import Customer, Relay
from google.genai.types import GenerateContentResponse
from openai.types.chat import ChatCompletion

from tallygate import Error, Refused, Tallygate, Unsettled, new_id

CASES = json.loads((Path(__file__).parents[2] / "testdata/replies.json").read_text())
REPLY = {"usage": {"prompt_tokens": 200, "completion_tokens": 50}}


def test_replies(gate: Tallygate) -> None:
    customers = {case["name"]: Customer() for case in CASES}
    for case in CASES:
        with gate.call(**customers[case["name"]].check) as call:
            if "reply" in case:
                call.report(case["reply"])
            else:
                assert list(call.stream(case["chunks"])) == case["chunks"]
    bills = {name: customer.bill() for name, customer in customers.items()}
    assert bills == {case["name"]: (case["cost"], 1, case["estimated"], case["unpriced"]) for case in CASES}


def test_sdk_objects_and_own_meters_add_up(gate: Tallygate, customer: Customer) -> None:
    replies = {case["name"]: case.get("reply") for case in CASES}
    with gate.call(**customer.check) as call:
        call.report(ChatCompletion.construct(**replies["openai chat"]))
        call.report(Message.construct(**replies["anthropic"]))
        call.report(GenerateContentResponse(**replies["gemini in snake case"]))
        call.add({"seconds": Decimal("1E-7")})
    assert customer.bill() == ("2.34000001", 1, 0, 0)
    assert customer.budget("held") == 0
    with Tallygate(token=os.environ["TALLYGATE_TOKEN"]) as reader:
        assert reader.account(customer.account).lifetime_spend == Decimal("2.34000001")


def test_limit_on_the_checked_model_counts_a_reply_of_another(gate: Tallygate, customer: Customer) -> None:
    with gate.call(**customer.check) as call:
        call.report({**REPLY, "model": "dear"})
    assert customer.budget("used") == 7


def test_hold_is_renewed_and_an_exception_cancels_it(gate: Tallygate, customer: Customer) -> None:
    with pytest.raises(KeyError), gate.call(**customer.check, hold_ms=2000):
        time.sleep(2.5)
        assert customer.budget("held") == Decimal("1.1")
        raise KeyError
    assert customer.budget("held") == 0
    assert customer.bill() == ("0", 1, 0, 0)


def test_broken_stream_is_billed_as_far_as_it_came(gate: Tallygate, customer: Customer) -> None:
    def chunks() -> Iterator[object]:
        yield {"choices": [{"delta": {"content": "twelve bytes"}}]}
        raise ConnectionError

    with pytest.raises(ConnectionError), gate.call(**customer.check) as call:
        list(call.stream(chunks()))
    assert customer.bill() == ("0.13", 1, 1, 0)


def test_forgotten_report_is_flagged(gate: Tallygate, customer: Customer) -> None:
    with gate.call(**customer.check) as call:
        call.used_nothing()
    with gate.call(**customer.check):
        pass
    assert customer.bill() == ("0", 2, 1, 1)


def test_misuse_is_an_error(gate: Tallygate, customer: Customer) -> None:
    with gate.call(**customer.check) as call:
        escaped = call.stream([REPLY])
        with pytest.raises(TypeError, match="not bytes"):
            call.report(b"{}")
    with pytest.raises(RuntimeError, match="inside its block"):
        next(escaped)
    with pytest.raises(ValueError, match="needs an account"), gate.call(account=""):
        pass


def test_refusal_carries_the_response(gate: Tallygate, customer: Customer) -> None:
    gate.emit({"account": customer.account, "model": "demo", "usage": {"output_tokens": 1000}})
    with pytest.raises(Refused) as raised, gate.call(**customer.check):
        pytest.fail("the work ran")
    refusal = raised.value
    assert (refusal.status, refusal.reason, refusal.body["error"]["code"]) == (402, "budget", "budget")
    assert int(refusal.headers["Retry-After"]) > 0


def test_lost_answers_are_billed_once(relay: Relay, customer: Customer) -> None:
    relay.faults = {"/v1/check": ["drop"], "/v1/events": ["drop", "0"]}
    with Tallygate(relay.url) as gate, gate.call(**customer.check) as call:
        call.report(REPLY)
    assert relay.seen == ["/v1/check"] * 2 + ["/v1/events"] * 3
    assert customer.bill() == ("0.7", 1, 0, 0)


def test_retry_after_is_honoured_within_a_bound(relay: Relay, customer: Customer, monkeypatch: pytest.MonkeyPatch) -> None:
    pauses: list[float] = []
    monkeypatch.setattr(time, "sleep", pauses.append)
    relay.faults = {"/v1/check": ["7", "3600"]}
    with Tallygate(relay.url) as gate, pytest.raises(Error, match="503: busy"), gate.call(**customer.check):
        pass
    assert pauses == [7]


def test_failed_settlement_can_be_sent_later(relay: Relay, customer: Customer) -> None:
    relay.faults = {"/v1/events": ["drop", "0"]}
    with Tallygate(relay.url, retries=1) as gate:
        with pytest.raises(Unsettled) as raised, gate.call(**customer.check) as call:
            call.report(REPLY)
            call.report(REPLY)
        gate.emit(*raised.value.events)
    assert customer.bill() == ("1.4", 1, 0, 0)


def test_id_starts_with_the_time() -> None:
    before = time.time_ns() // 1_000_000
    minted = uuid.UUID(new_id())
    assert minted.version == 7
    assert before <= minted.int >> 80 <= time.time_ns() // 1_000_000
