"""What the two clients share of HTTP: settings, answers and the rule for retries."""

import logging
import os
import random
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

import httpx

from ._values import JSON, Check, Error, new_id

log = logging.getLogger("tallygate")

# A short hold frees a dead process's estimate soon. It is renewed three times in its length.
HOLD_MS = 60_000
LONGEST_WAIT_SECONDS = 10.0
RETRIED = (0, 408, 429, 500, 502, 503, 504)


def address(url: str | None) -> str:
    url = url or os.environ.get("TALLYGATE_URL", "")
    if not url.startswith(("http://", "https://")):
        raise ValueError("give Tallygate's http:// or https:// address as url, or in TALLYGATE_URL")
    return url


def headers(token: str | None) -> dict[str, str]:
    token = token or os.environ.get("TALLYGATE_EMIT_TOKEN") or os.environ.get("TALLYGATE_TOKEN")
    if not token:
        raise ValueError("give a token, or set TALLYGATE_EMIT_TOKEN or TALLYGATE_TOKEN")
    return {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}


def check_body(check: Check) -> JSON:
    """The id keeps a retried check from being billed twice."""
    if not check.get("account"):
        raise ValueError("a call needs an account to bill")
    return {**check, "id": new_id(), "hold_ms": check.get("hold_ms") or HOLD_MS}


def answer_of(outcome: httpx.Response | httpx.RequestError) -> JSON | Error:
    if isinstance(outcome, httpx.RequestError):
        return Error(f"Tallygate did not answer: {outcome!r}")
    try:
        body = outcome.json()
    except ValueError:
        body = None
    if not isinstance(body, dict):
        return Error(f"the answer, with status {outcome.status_code}, is not Tallygate's", outcome.status_code)
    if outcome.is_success:
        return body
    return Error(f"Tallygate answered {outcome.status_code}: {body.get('error')}", outcome.status_code, body.get("field", ""))


def pause(outcome: httpx.Response | httpx.RequestError, error: Error, attempt: int, retries: int) -> float:
    """Return the seconds to wait before the next attempt, or raise the error if there is to be none."""
    asked = _retry_after(outcome.headers.get("Retry-After", "")) if isinstance(outcome, httpx.Response) else 0.0
    if attempt >= retries or error.status not in RETRIED or asked > LONGEST_WAIT_SECONDS:
        raise error
    return max(asked, min(0.25 * 2.0**attempt, LONGEST_WAIT_SECONDS) * random.uniform(0.5, 1))


def _retry_after(value: str) -> float:
    if value.isdecimal():
        return float(value)
    try:
        return (parsedate_to_datetime(value) - datetime.now(UTC)).total_seconds()
    except (TypeError, ValueError):
        return 0.0
