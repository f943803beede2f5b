"""What the clients take, return and raise."""

import json
import secrets
import time
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Self, TypedDict

Amount = int | Decimal | str
Usage = Mapping[str, Amount]
JSON = dict[str, Any]


class Names(TypedDict, total=False):
    account: str
    key: str
    user: str
    model: str
    endpoint: str
    actor: str
    ip: str
    origin: str
    labels: Mapping[str, str]


class Check(Names, total=False):
    """The fields of POST /v1/check. `key` is a key's name, never its secret."""

    requests: int
    sizes: Mapping[str, int]
    estimate: Usage
    hold_ms: int


class Event(Names, total=False):
    """The fields of POST /v1/events."""

    id: str
    time: str
    admission: str
    usage: Usage
    provider_usage: JSON
    estimated: bool


@dataclass(frozen=True)
class Verdict:
    """An allowed check's answer. Its headers are for the caller."""

    admission: str
    held: bool
    headers: dict[str, str]
    low_priority: bool
    allowances: dict[str, int]

    @classmethod
    def read(cls, answer: JSON) -> Self:
        if not answer["allowed"]:
            raise Refused(answer["reason"], answer["status"], answer["headers"] or {}, answer["body"])
        return cls(
            admission=answer["admission"],
            held=answer.get("held", False),
            headers=answer["headers"] or {},
            low_priority=answer.get("low_priority", False),
            allowances=answer.get("allowances", {}),
        )


@dataclass(frozen=True)
class Identity:
    """Whose key a secret is, and the key's name in the books."""

    account: str
    key: str

    @classmethod
    def read(cls, answer: JSON) -> Self:
        if not answer["known"]:
            raise unauthorized(answer["error"])
        return cls(answer["account"], answer["name"])


@dataclass(frozen=True)
class Account:
    """An account's standing, in dollars."""

    plan: str
    status: str
    month_spend: Decimal
    lifetime_spend: Decimal
    credit_balance: Decimal
    spend_limit: Decimal | None

    @classmethod
    def read(cls, answer: JSON) -> Self:
        return cls(
            plan=answer["plan"],
            status=answer["status"],
            month_spend=Decimal(answer["month_spend"]),
            lifetime_spend=Decimal(answer["lifetime_spend"]),
            credit_balance=Decimal(answer["credit_balance"]),
            spend_limit=None if answer["spend_limit"] is None else Decimal(answer["spend_limit"]),
        )


class Error(Exception):
    """Tallygate rejected a request, or could not be reached, in which case `status` is 0."""

    def __init__(self, message: str, status: int = 0, field: str = "") -> None:
        super().__init__(message)
        self.status = status
        self.field = field


class Refused(Exception):
    """The call may not go ahead. Send `status`, `headers` and `body`, as JSON, on to the caller."""

    def __init__(self, reason: str, status: int, headers: dict[str, str], body: object) -> None:
        super().__init__(f"the call was refused: {reason}")
        self.reason = reason
        self.status = status
        self.headers = headers
        self.body = body


class Unsettled(Exception):
    """Usage may not have reached the books. It is safe to give `events` to `emit` later."""

    def __init__(self, events: list[Event], cause: Exception) -> None:
        super().__init__(f"usage was not settled ({cause}); send these events again: {encode(events)}")
        self.events = events
        self.__cause__ = cause


def unauthorized(message: str) -> Refused:
    return Refused("unauthorized", 401, {"WWW-Authenticate": "Bearer"}, {"error": {"message": message}})


def new_id() -> str:
    """Return a UUIDv7. An id that starts with the time is the cheapest to check for duplicates."""
    milliseconds = time.time_ns() // 1_000_000
    return str(uuid.UUID(int=milliseconds << 80 | 7 << 76 | secrets.randbits(12) << 64 | 2 << 62 | secrets.randbits(62)))


def encode(value: object) -> str:
    return json.dumps(value, default=_encodable)


def _encodable(value: object) -> object:
    if isinstance(value, Decimal):
        return format(value, "f")
    if isinstance(value, Mapping):
        return dict(value)
    return str(value)
