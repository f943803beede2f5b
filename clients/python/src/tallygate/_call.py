"""One allowed call: what it has used, and the events that settle it."""

from collections.abc import AsyncIterable, AsyncIterator, Iterable, Iterator
from datetime import UTC, datetime
from decimal import Decimal
from typing import TypeVar, cast

from ._reply import Reply
from ._values import Check, Error, Event, Names, Unsettled, Usage, Verdict, new_id

Chunk = TypeVar("Chunk")

MAX_LABELS = 8


class Call:
    """A call that was allowed. Each reply, stream and `add` becomes an event when its block ends, so they add up."""

    def __init__(self, check: Check, verdict: Verdict) -> None:
        self.verdict = verdict
        self._check = check
        self._replies: list[Reply] = []
        self._added: list[Event] = []
        self._used_nothing = False
        self._ended = False
        estimate = check.get("estimate", {})
        self._input_estimate = sum(
            int(Decimal(estimate.get(meter, 0))) for meter in ("input_tokens", "cache_read_tokens", "cache_write_tokens")
        )

    def report(self, reply: Chunk, *, model: str | None = None) -> Chunk:
        """Bill a provider's whole reply, and return it. `model` takes the place of the one that it names."""
        self._start(model, whole=True).read(reply)
        return reply

    def stream(self, chunks: Iterable[Chunk], *, model: str | None = None) -> Iterator[Chunk]:
        """Pass a provider's stream through, and bill it as far as it is read. Read it inside the block."""
        reply = self._start(model, whole=False)
        return (self._read(reply, chunk) for chunk in chunks)

    def astream(self, chunks: AsyncIterable[Chunk], *, model: str | None = None) -> AsyncIterator[Chunk]:
        """Like `stream`, for `async for`."""
        reply = self._start(model, whole=False)
        return (self._read(reply, chunk) async for chunk in chunks)

    def add(self, usage: Usage, *, estimated: bool = False) -> None:
        """Bill amounts that you have counted yourself."""
        self._require_open()
        self._added.append({"usage": dict(usage), "estimated": estimated})

    def used_nothing(self) -> None:
        """Say that a call with an estimate rightly has nothing to report, as after a hit in your own cache."""
        self._used_nothing = True

    def _require_open(self) -> None:
        if self._ended:
            raise RuntimeError("this call has been settled, so its usage cannot be billed: report and read streams inside its block")

    def _start(self, model: str | None, *, whole: bool) -> Reply:
        self._require_open()
        reply = Reply(model, whole=whole)
        self._replies.append(reply)
        return reply

    def _read(self, reply: Reply, chunk: Chunk) -> Chunk:
        self._require_open()
        reply.read(chunk)
        return chunk

    def _end(self, *, failed: bool) -> list[Event]:
        self._ended = True
        parts = [part for reply in self._replies if (part := reply.event(self._input_estimate))] + self._added
        forgotten = self._check.get("estimate") and not (parts or self._replies or failed or self._used_nothing)
        if forgotten:
            parts = [{"usage": {"unmetered_calls": 1}, "estimated": True}]
        return [self._event(part) for part in parts]

    def _event(self, part: Event) -> Event:
        names = cast(Event, {name: value for name, value in self._check.items() if name in Names.__annotations__})
        event: Event = {**names, **part, "id": new_id(), "admission": self.verdict.admission}
        asked, labels = self._check.get("model"), event.get("labels", {})
        # Limits on the model that was checked must count the event, whatever the reply calls it.
        if asked and event["model"] != asked and len(labels) < MAX_LABELS:
            event["labels"] = {**labels, "limited_as": asked}
        return event

    def _mend(self, event: Event, error: Error) -> Event | None:
        """Return what to send in place of an event whose reply the server could not read, or None if nothing would help."""
        if error.status != 400 or "provider_usage" not in event:
            return None
        mended, meters = event.copy(), dict(event["usage"])
        counted_twice = error.field.removeprefix("usage.")
        if counted_twice in meters:
            del meters[counted_twice]  # the provider's own count of its tools stands
        else:
            del mended["provider_usage"]
            meters |= {"input_tokens": self._input_estimate, "unmetered_calls": 1}
            mended["estimated"] = True
        mended["usage"] = meters
        return mended


def unsettled(events: list[Event], cause: Exception) -> Unsettled:
    """Date the events, so that they fall in the right month however late they are sent."""
    now = datetime.now(UTC).isoformat()
    return Unsettled([{**event, "time": now} for event in events], cause)
