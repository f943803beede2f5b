"""Finds the usage object in a provider's reply. The server splits and prices it.

Paths and rules follow the Go package `provider`. Names are compared without case or underscores, since SDKs respell them.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from ._values import JSON, Amount, Event, encode

BYTES_PER_TOKEN = 4

# Whole paths, with lists left out, keep a "usage" inside a tool's arguments from being billed.
PATHS = {
    "usage": """usage response.usage usagemetadata response.usagemetadata xgroq.usage choices.usage interaction.usage delta.usage
        metadata.usage message.usage meta response.meta""",
    "model": "model response.model message.model modelversion response.modelversion interaction.model",
    "tier": "servicetier response.servicetier interaction.servicetier servicetier.type metadata.servicetier.type",
    "latency": "performanceconfig.latency metadata.performanceconfig.latency",
    "item": """output.type output.action.type response.output.type response.output.action.type item.type item.action.type
        outputs.type steps.type step.type content.type delta.type""",
    "query": "candidates.groundingmetadata.websearchqueries response.candidates.groundingmetadata.websearchqueries",
    "media": "candidates.content.parts.inlinedata.mimetype response.candidates.content.parts.inlinedata.mimetype",
    "finish": "choices.finishreason candidates.finishreason response.candidates.finishreason promptfeedback.blockreason donereason",
    "error": "error response.error",
    "arguments": "content.input candidates.content.parts.functioncall",
    "text": """choices.text choices.delta.content choices.delta.content.text choices.delta.refusal choices.delta.reasoning
        choices.delta.reasoningcontent choices.delta.toolcalls.function.arguments choices.delta.functioncall.arguments
        choices.message.content choices.message.refusal choices.message.reasoning choices.message.reasoningcontent
        choices.message.toolcalls.function.arguments delta output.content.text output.summary.text output.arguments
        delta.text delta.thinking delta.partialjson delta.content content.text content.thinking
        candidates.content.parts.text response.candidates.content.parts.text outputs.text steps.content.text
        output.message.content.text contentblockdelta.delta.text contentblockdelta.delta.reasoningcontent.text
        contentblockdelta.delta.tooluse.input message.content.text delta.message.content.text delta.message.content.thinking
        message.content message.thinking response thinking""",
}
ROLES = {path: role for role, paths in PATHS.items() for path in paths.split()}
# The walk goes only where a role may be, and so not through a list of embeddings.
PARENTS = {".".join(path.split(".")[:depth]) for path in ROLES for depth in range(path.count(".") + 1)}

# The events that the SDKs' stream helpers add, which repeat what the provider's own have said.
ECHO = re.compile(r"(message_stop|text|thinking|input_json|(content|refusal|logprobs|tool_calls)\..*)$")

HOSTED_TOOLS = {
    "web_search_call": "web_searches",
    "file_search_call": "file_searches",
    "code_interpreter_call": "code_interpreter_calls",
    "image_generation_call": "images",
}
FREE_TOOL = re.compile(
    r"(function|tool|custom_tool|computer|local_shell|apply_patch|mcp|mcp_server_tool|tool_search|url_context|code_execution)_call$"
)
# These are web search calls too, but only a search is charged for.
FREE_ACTIONS = ("open_page", "find", "find_in_page")
OUTPUT_COUNTS = {"completiontokens", "outputtokens", "candidatestokencount", "totaloutputtokens", "evalcount"}
TOTAL_COUNTS = {"totaltokens", "totaltokencount"}


class Reply:
    """What one reply has used so far. It keeps none of the text."""

    def __init__(self, model: str | None, *, whole: bool) -> None:
        self._billed_as = model
        self._whole = whole
        self._model = self._tier = self._latency = ""
        self._usage: JSON = {}
        self._text_bytes = self._unreported_bytes = 0
        # The last report is Anthropic's first, whose output is a placeholder.
        self._opening_report = False
        self._anthropic = self._failed = self._pending = self._has_image = self._finished = False
        # The last report came after all text, and is not Anthropic's opening one.
        self._closing_report = False
        # A stream gives each tool call as it is done, and all of them again at an end that it may not reach.
        self._tools_done: Counter[str] = Counter()
        self._tools_listed: Counter[str] = Counter()

    def read(self, given: object) -> None:
        chunk = _as_dict(given)
        if chunk.get("type") == "chunk":
            chunk = _as_dict(chunk["chunk"])
        kind = str(chunk.get("type", ""))
        if not self._whole and ECHO.match(kind):
            return
        self._anthropic |= kind.startswith("message")
        self._failed |= kind == "error"
        self._pending = self._whole and chunk.get("status") in ("queued", "in_progress")

        reports: list[JSON] = []
        tools: Counter[str] = Counter()
        text_bytes = 0
        for role, path, value in _walk(chunk, ""):
            match role, value:
                case "usage", Mapping() if not path.endswith("meta") or "billedunits" in map(_bare, value):
                    reports.append(dict(value))
                case "text", str() if not kind.endswith("audio.delta"):
                    text_bytes += len(value.encode(errors="replace"))
                case "arguments", Mapping():
                    text_bytes += len(encode(value))
                case "model", str():
                    self._model = value
                case "tier", str():
                    self._tier = value
                case "latency", str():
                    self._latency = value
                case "item", str():
                    tools[value] += 1
                case "query", str():
                    tools["web_search_call"] += 1
                case "media", str():
                    self._has_image |= value.startswith("image")
                case "finish", _:
                    self._finished = True
                case "error", _:
                    self._failed = True
        if "eval_count" in chunk or "prompt_eval_count" in chunk:
            reports.append({name: value for name, value in chunk.items() if name.endswith("eval_count")})
            self._finished = True

        self._tools_listed |= tools
        if kind == "response.output_item.done":
            self._tools_done += tools
        self._text_bytes += text_bytes
        self._unreported_bytes += text_bytes
        for report in filter(_has_count, reports):
            self._usage = _merge(self._usage, report)
            self._unreported_bytes = 0
            self._opening_report = kind == "message_start"
            self._closing_report = not self._opening_report and text_bytes == 0 and _covers_output(report)

    def event(self, input_estimate: int) -> Event | None:
        """Return the reply's part of an event, or None if it holds only an error."""
        if self._failed and not self._usage and not self._unreported_bytes:
            return None
        final = self._is_final()
        unreported = 0 if final else self._unreported_tokens()
        meters = self._further_meters()
        if self._usage:
            usage = _with_more_output(self._usage, unreported)
        else:
            usage = {"prompt_tokens": input_estimate, "completion_tokens": unreported}
        if self._pending or not (self._usage or input_estimate):
            meters["unmetered_calls"] = 1
        event: Event = {
            "usage": meters,
            "provider_usage": {"api": self._api(usage), "usage": usage, "service_tier": self._tier},
            "estimated": not final,
        }
        model = self._billed_as or self._model
        if model:
            event["model"] = model
        return event

    def _is_final(self) -> bool:
        ended = self._whole or self._finished or self._closing_report
        covers_text = not self._text_bytes or _covers_output(self._usage) or not TOTAL_COUNTS.isdisjoint(map(_bare, self._usage))
        return bool(self._usage) and ended and covers_text and not self._unreported_bytes and not self._pending

    def _unreported_tokens(self) -> int:
        output = sum(count for name, count in self._usage.items() if _bare(name) in OUTPUT_COUNTS and isinstance(count, int))
        if self._opening_report or not output:
            return max(0, math.ceil(self._text_bytes / BYTES_PER_TOKEN) - output)
        return math.ceil(self._unreported_bytes / BYTES_PER_TOKEN)

    def _api(self, usage: JSON) -> str:
        names = set(map(_bare, usage))
        if names & {"prompttokencount", "candidatestokencount", "totaltokencount"}:
            return "gemini"
        if names & {"totalinputtokens", "totaloutputtokens"}:
            return "gemini-interactions"
        if "billedunits" in names:
            return "cohere"
        if names & {"evalcount", "promptevalcount"}:
            return "ollama"
        if names & {"prompttokens", "completiontokens"} or not names & {"inputtokens", "outputtokens"}:
            return "openai-chat"
        # Three formats have input tokens, and differ in whether those include the cache.
        if self._anthropic:
            return "anthropic"
        if "inputTokens" in usage and "inputtokensdetails" not in names:
            return "bedrock-converse"
        return "openai-responses" if names & {"totaltokens", "inputtokensdetails"} else "anthropic"

    def _further_meters(self) -> dict[str, Amount]:
        """Return what the reply shows outside its usage object."""
        tools = self._tools_done | self._tools_listed
        tools["web_search_call"] -= sum(tools[action] for action in FREE_ACTIONS)
        if re.search(r"gemini-[12]\.", self._model):  # these charge by the prompt
            tools["web_search_call"] = min(tools["web_search_call"], 1)
        counts_grounding = "groundingtoolcount" in map(_bare, self._usage)
        meters: dict[str, Amount] = {}
        for tool, count in (+tools).items():
            if tool in HOSTED_TOOLS:
                meters[HOSTED_TOOLS[tool]] = count
            elif tool.endswith("_call") and not FREE_TOOL.match(tool) and not (counts_grounding and tool.startswith("google_")):
                meters[_meter_name("unread." + tool)] = 1
        if self._latency not in ("", "standard"):
            meters[_meter_name("tier." + self._latency)] = 1
        output_parts = [value for name, value in self._usage.items() if _bare(name) == "candidatestokensdetails"]
        if self._has_image and "-image" in self._model and "IMAGE" not in encode(output_parts):
            meters["unread.inlineData"] = 1
        return meters


def _bare(name: object) -> str:
    return str(name).replace("_", "").lower()


def _meter_name(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9.-]", "_", text)[:64]


def _as_dict(reply: object) -> JSON:
    if isinstance(reply, Mapping):
        return dict(reply)
    dump = getattr(reply, "model_dump", None)
    if dump is None:
        raise TypeError(f"a reply or a chunk must be a dict or an SDK's object, not {type(reply).__name__}: parse it first")
    return dict(dump(mode="json", by_alias=True, exclude_none=True, warnings=False))


def _walk(value: object, path: str) -> Iterator[tuple[str, str, Any]]:
    if path not in ROLES and path not in PARENTS:
        return
    if isinstance(value, list | tuple):
        for item in value:
            yield from _walk(item, path)
        return
    if value and path in ROLES:
        yield ROLES[path], path, value
    if isinstance(value, Mapping):
        for name, member in value.items():
            yield from _walk(member, f"{path}.{_bare(name)}" if path else _bare(name))


def _has_count(value: object) -> bool:
    if isinstance(value, Mapping):
        return any(map(_has_count, value.values()))
    return isinstance(value, int | float)


def _covers_output(report: JSON) -> bool:
    return any(_bare(name) in OUTPUT_COUNTS | {"billedunits"} and value is not None for name, value in report.items())


def _merge(earlier: Mapping[str, Any], later: Mapping[str, Any]) -> JSON:
    """Reports are cumulative, but a count that one leaves out, or gives as zero, keeps its earlier value."""
    merged = dict(earlier)
    for name, value in later.items():
        if isinstance(value, Mapping):
            before = merged.get(name)
            merged[name] = _merge(before if isinstance(before, Mapping) else {}, value)
        elif value or (value is not None and name not in merged):
            merged[name] = value
    return merged


def _with_more_output(usage: JSON, tokens: int) -> JSON:
    if not tokens:
        return usage
    more = dict(usage)
    names = set(map(_bare, usage))
    if not names & OUTPUT_COUNTS:
        more[_output_name(names)] = 0
    for name, count in more.items():
        if _bare(name) in OUTPUT_COUNTS | TOTAL_COUNTS and isinstance(count, int):
            more[name] = count + tokens
    return more


def _output_name(names: set[str]) -> str:
    if "prompttokencount" in names:
        return "candidatesTokenCount"
    if "totalinputtokens" in names:
        return "total_output_tokens"
    return "output_tokens" if "inputtokens" in names else "completion_tokens"
