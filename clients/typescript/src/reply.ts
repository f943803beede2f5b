// Finds the usage object in a provider's reply. The server splits and prices it.
// Paths and rules follow the Go package `provider`. Names are compared without case or underscores, since SDKs respell them.

import type { Usage, UsageEvent } from "./values.js";

type Fields = Record<string, unknown>;
type Counts = Map<string, number>;

const bytesPerToken = 4;

// Whole paths, with arrays left out, keep a "usage" inside a tool's arguments from being billed.
const paths = {
  usage: `usage response.usage usagemetadata response.usagemetadata xgroq.usage choices.usage interaction.usage delta.usage
    metadata.usage message.usage meta response.meta`,
  model: "model response.model message.model modelversion response.modelversion interaction.model",
  tier: "servicetier response.servicetier interaction.servicetier servicetier.type metadata.servicetier.type",
  latency: "performanceconfig.latency metadata.performanceconfig.latency",
  item: `output.type output.action.type response.output.type response.output.action.type item.type item.action.type outputs.type
    steps.type step.type content.type delta.type`,
  query: "candidates.groundingmetadata.websearchqueries response.candidates.groundingmetadata.websearchqueries",
  media: "candidates.content.parts.inlinedata.mimetype response.candidates.content.parts.inlinedata.mimetype",
  finish: "choices.finishreason candidates.finishreason response.candidates.finishreason promptfeedback.blockreason donereason",
  error: "error response.error",
  arguments: "content.input candidates.content.parts.functioncall",
  text: `choices.text choices.delta.content choices.delta.content.text choices.delta.refusal choices.delta.reasoning
    choices.delta.reasoningcontent choices.delta.toolcalls.function.arguments choices.delta.functioncall.arguments
    choices.message.content choices.message.refusal choices.message.reasoning choices.message.reasoningcontent
    choices.message.toolcalls.function.arguments delta output.content.text output.summary.text output.arguments delta.text
    delta.thinking delta.partialjson delta.content content.text content.thinking candidates.content.parts.text
    response.candidates.content.parts.text outputs.text steps.content.text output.message.content.text
    contentblockdelta.delta.text contentblockdelta.delta.reasoningcontent.text contentblockdelta.delta.tooluse.input
    message.content.text delta.message.content.text delta.message.content.thinking message.content message.thinking response
    thinking`,
};
const roles = new Map(Object.entries(paths).flatMap(([role, list]) => list.split(/\s+/).map((path) => [path, role] as const)));

const hostedTools = new Map([
  ["web_search_call", "web_searches"],
  ["file_search_call", "file_searches"],
  ["code_interpreter_call", "code_interpreter_calls"],
  ["image_generation_call", "images"],
]);
const freeTool =
  /^(function|tool|custom_tool|computer|local_shell|apply_patch|mcp|mcp_server_tool|tool_search|url_context|code_execution)_call$/;
// These are web search calls too, but only a search is charged for.
const freeActions = ["open_page", "find", "find_in_page"];
const outputCounts = ["completiontokens", "outputtokens", "candidatestokencount", "totaloutputtokens", "evalcount"];
const countsWithOutput = [...outputCounts, "totaltokens", "totaltokencount"];
const utf8 = new TextEncoder();

/** What one reply has used so far. It keeps none of the text. */
export class Reply {
  #model = "";
  #tier = "";
  #latency = "";
  #usage: Fields | undefined;
  #textBytes = 0;
  #unreportedBytes = 0;
  #anthropic = false;
  #failed = false;
  #pending = false;
  #hasImage = false;
  #finished = false;
  /** The last report is Anthropic's first, whose output is a placeholder. */
  #openingReport = false;
  /** The last report came after all text, and is not Anthropic's opening one. */
  #closingReport = false;
  // A stream gives each tool call as it is done, and all of them again at an end that it may not reach.
  readonly #toolsDone: Counts = new Map();
  readonly #toolsListed: Counts = new Map();

  constructor(
    private readonly whole: boolean,
    private readonly billedAs?: string,
  ) {}

  read(chunk: unknown): void {
    if (!isFields(chunk) || ArrayBuffer.isView(chunk) || chunk instanceof Promise || chunk instanceof Response) {
      throw new TypeError("a reply or a chunk must be a parsed object: await and parse it first");
    }
    const kind = String(chunk.type ?? "");
    this.#anthropic ||= kind.startsWith("message");
    this.#failed ||= kind === "error";
    this.#pending = this.whole && (chunk.status === "queued" || chunk.status === "in_progress");

    const reports: Fields[] = [];
    const tools: Counts = new Map();
    let textBytes = 0;
    for (const [role, path, value] of walk(chunk, "")) {
      if (role === "finish") this.#finished = true;
      else if (role === "error") this.#failed = true;
      else if (isFields(value)) {
        if (role === "usage" && (!path.endsWith("meta") || has(value, "billedunits"))) reports.push(value);
        if (role === "arguments") textBytes += utf8.encode(JSON.stringify(value)).length;
      } else if (typeof value === "string") {
        if (role === "text" && !kind.endsWith("audio.delta")) textBytes += utf8.encode(value).length;
        if (role === "model") this.#model = value;
        if (role === "tier") this.#tier = value;
        if (role === "latency") this.#latency = value;
        if (role === "item") add(tools, value, 1);
        if (role === "query") add(tools, "web_search_call", 1);
        if (role === "media") this.#hasImage ||= value.startsWith("image");
      }
    }
    if ("eval_count" in chunk || "prompt_eval_count" in chunk) {
      reports.push({ eval_count: chunk.eval_count, prompt_eval_count: chunk.prompt_eval_count });
      this.#finished = true;
    }

    for (const [tool, count] of tools) {
      this.#toolsListed.set(tool, Math.max(count, this.#toolsListed.get(tool) ?? 0));
      if (kind === "response.output_item.done") add(this.#toolsDone, tool, count);
    }
    this.#textBytes += textBytes;
    this.#unreportedBytes += textBytes;
    for (const report of reports.filter(hasCount)) {
      this.#usage = merge(this.#usage ?? {}, report);
      this.#unreportedBytes = 0;
      this.#openingReport = kind === "message_start";
      this.#closingReport = !this.#openingReport && textBytes === 0 && has(report, ...outputCounts, "billedunits");
    }
  }

  /** Returns the reply's part of an event, or nothing if it holds only an error. */
  event(inputEstimate: number): Partial<UsageEvent> | undefined {
    if (this.#failed && !this.#usage && !this.#unreportedBytes) return undefined;
    const final = this.#isFinal();
    const unreported = final ? 0 : this.#unreportedTokens();
    const usage = this.#usage ? withMoreOutput(this.#usage, unreported) : { prompt_tokens: inputEstimate, completion_tokens: unreported };
    const meters = this.#furtherMeters();
    if (this.#pending || !(this.#usage || inputEstimate)) meters.unmetered_calls = 1;
    const model = this.billedAs || this.#model;
    return {
      usage: meters,
      provider_usage: { api: this.#api(usage), usage, service_tier: this.#tier },
      estimated: !final,
      ...(model ? { model } : {}),
    };
  }

  #isFinal(): boolean {
    if (!this.#usage || this.#unreportedBytes || this.#pending) return false;
    const coversText = !this.#textBytes || has(this.#usage, ...countsWithOutput, "billedunits");
    return coversText && (this.whole || this.#finished || this.#closingReport);
  }

  #unreportedTokens(): number {
    const output = Number(Object.entries(this.#usage ?? {}).find(([name]) => outputCounts.includes(bare(name)))?.[1] ?? 0);
    if (this.#openingReport || !output) return Math.max(0, Math.ceil(this.#textBytes / bytesPerToken) - output);
    return Math.ceil(this.#unreportedBytes / bytesPerToken);
  }

  #api(usage: Fields): string {
    if (has(usage, "prompttokencount", "candidatestokencount", "totaltokencount")) return "gemini";
    if (has(usage, "totalinputtokens", "totaloutputtokens")) return "gemini-interactions";
    if (has(usage, "billedunits")) return "cohere";
    if (has(usage, "evalcount", "promptevalcount")) return "ollama";
    if (has(usage, "prompttokens", "completiontokens") || !has(usage, "inputtokens", "outputtokens")) return "openai-chat";
    // Three formats have input tokens, and differ in whether those include the cache.
    if (this.#anthropic) return "anthropic";
    if ("inputTokens" in usage && !has(usage, "inputtokensdetails")) return "bedrock-converse";
    return has(usage, "totaltokens", "inputtokensdetails") ? "openai-responses" : "anthropic";
  }

  /** Returns what the reply shows outside its usage object. */
  #furtherMeters(): Usage {
    const usage = this.#usage ?? {};
    const calls = (tool: string): number => Math.max(this.#toolsDone.get(tool) ?? 0, this.#toolsListed.get(tool) ?? 0);
    const meters: Usage = {};
    for (const tool of this.#toolsListed.keys()) {
      let count = calls(tool);
      if (tool === "web_search_call") {
        for (const action of freeActions) count -= calls(action);
        if (/gemini-[12]\./.test(this.#model)) count = Math.min(count, 1); // these charge by the prompt
      }
      const meter = hostedTools.get(tool);
      const inUsage = tool.startsWith("google_") && has(usage, "groundingtoolcount");
      if (meter && count > 0) meters[meter] = count;
      if (!meter && tool.endsWith("_call") && !freeTool.test(tool) && !inUsage) meters[meterName(`unread.${tool}`)] = 1;
    }
    if (this.#latency && this.#latency !== "standard") meters[meterName(`tier.${this.#latency}`)] = 1;
    const outputParts = JSON.stringify(usage.candidatesTokensDetails ?? usage.candidates_tokens_details ?? []);
    if (this.#hasImage && this.#model.includes("-image") && !outputParts.includes("IMAGE")) meters["unread.inlineData"] = 1;
    return meters;
  }
}

function isFields(value: unknown): value is Fields {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function bare(name: string): string {
  return name.replaceAll("_", "").toLowerCase();
}

function has(fields: Fields, ...names: string[]): boolean {
  return Object.entries(fields).some(([name, value]) => value !== null && value !== undefined && names.includes(bare(name)));
}

function add(counts: Counts, name: string, count: number): void {
  counts.set(name, (counts.get(name) ?? 0) + count);
}

function meterName(text: string): string {
  return text.replace(/[^A-Za-z0-9.-]/g, "_").slice(0, 64);
}

// An SDK's object may hold bytes or a cycle, so the walk goes only where a role may be.
const parents = new Set([...roles.keys()].flatMap((path) => path.split(".").map((_, depth, names) => names.slice(0, depth).join("."))));

function* walk(value: unknown, path: string): Generator<[role: string, path: string, value: unknown]> {
  const role = roles.get(path);
  if (!value || !(role || parents.has(path))) return;
  if (Array.isArray(value)) {
    for (const item of value) yield* walk(item, path);
    return;
  }
  if (role) yield [role, path, value];
  if (isFields(value)) {
    for (const [name, member] of Object.entries(value)) yield* walk(member, path ? `${path}.${bare(name)}` : bare(name));
  }
}

function hasCount(value: unknown): boolean {
  return isFields(value) ? Object.values(value).some(hasCount) : typeof value === "number";
}

/** Reports are cumulative, but a count that one leaves out, or gives as zero, keeps its earlier value. */
function merge(earlier: Fields, later: Fields): Fields {
  const merged = { ...earlier };
  for (const [name, value] of Object.entries(later)) {
    const before = merged[name];
    if (isFields(value)) merged[name] = merge(isFields(before) ? before : {}, value);
    else if (value || (value !== null && value !== undefined && before === undefined)) merged[name] = value;
  }
  return merged;
}

function withMoreOutput(usage: Fields, tokens: number): Fields {
  if (!tokens) return usage;
  const more = { ...usage };
  if (!has(usage, ...outputCounts)) more[outputName(usage)] = 0;
  for (const [name, count] of Object.entries(more)) {
    if (countsWithOutput.includes(bare(name)) && typeof count === "number") more[name] = count + tokens;
  }
  return more;
}

function outputName(usage: Fields): string {
  if (has(usage, "prompttokencount")) return "candidatesTokenCount";
  if (has(usage, "totalinputtokens")) return "total_output_tokens";
  return has(usage, "inputtokens") ? "output_tokens" : "completion_tokens";
}
