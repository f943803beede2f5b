import type { Http } from "./http.js";
import { Reply } from "./reply.js";
import { type Check, newId, TallygateError, Unsettled, type Usage, type UsageEvent, type Verdict } from "./values.js";

const maxLabels = 8;

export interface ReplyOptions {
  /** Takes the place of the model that the reply names. */
  model?: string;
}

/** A call that was allowed. Each reply, stream and `add` becomes an event, so they add up. */
export interface Call {
  readonly verdict: Verdict;
  /** Bills a provider's whole reply, and returns it. */
  report<Whole extends object>(reply: Whole, options?: ReplyOptions): Whole;
  /** Passes a provider's stream through, and bills it as far as it is read. */
  stream<Chunk>(chunks: AsyncIterable<Chunk> | Iterable<Chunk>, options?: ReplyOptions): AsyncGenerator<Chunk, void>;
  /** Bills amounts that you have counted yourself. */
  add(usage: Usage, options?: { estimated?: boolean }): void;
  /** Says that a call with an estimate rightly has nothing to report, as after a hit in your own cache. */
  usedNothing(): void;
}

export type UnsettledHook = (lost: Unsettled) => void | Promise<void>;

/** Keeps a call's hold, and settles it. Usage that comes after its end, as when a handler outlives its client, is sent by itself. */
export class RunningCall implements Call {
  readonly #inputEstimate: number;
  /** The replies that are not yet sent, and among them the streams that may go on. */
  readonly #replies = new Set<Reply>();
  readonly #streams = new Set<Reply>();
  readonly #added: Partial<UsageEvent>[] = [];
  #renewal: ReturnType<typeof setInterval> | undefined;
  #onProgress: (() => void) | undefined;
  #accountedFor = false;
  #ended = false;

  constructor(
    private readonly http: Http,
    private readonly check: Check & { hold_ms: number },
    readonly verdict: Verdict,
    private readonly onUnsettled: UnsettledHook | undefined,
  ) {
    const inputs = ["input_tokens", "cache_read_tokens", "cache_write_tokens"];
    this.#inputEstimate = inputs.reduce((sum, meter) => sum + Number(check.estimate?.[meter] ?? 0), 0);
    if (verdict.held) this.#renewal = setInterval(() => this.#moveHold("renew", { hold_ms: check.hold_ms }), check.hold_ms / 3);
  }

  report<Whole extends object>(whole: Whole, options?: ReplyOptions): Whole {
    const reply = this.#start(true, options);
    try {
      reply.read(whole);
    } finally {
      this.#sendIfLate();
    }
    return whole;
  }

  stream<Chunk>(chunks: AsyncIterable<Chunk> | Iterable<Chunk>, options?: ReplyOptions): AsyncGenerator<Chunk, void> {
    const reply = this.#start(false, options);
    this.#streams.add(reply);
    // Nothing else would settle a late stream that is never read.
    if (this.#ended)
      this.streamsEnded()
        .then(() => this.#closeStreams())
        .then(() => this.#sendIfLate());
    return this.#follow(chunks, reply);
  }

  add(usage: Usage, options?: { estimated?: boolean }): void {
    this.#accountedFor = true;
    this.#added.push({ usage: { ...usage }, estimated: options?.estimated ?? false });
    this.#sendIfLate();
  }

  usedNothing(): void {
    this.#accountedFor = true;
  }

  /** Waits until no stream is being read, or none has given a chunk for the length of a hold. */
  async streamsEnded(): Promise<void> {
    let progressed = true;
    while (progressed && this.#streams.size > 0) {
      progressed = await new Promise<boolean>((resolve) => {
        const silence = setTimeout(resolve, this.check.hold_ms, false);
        const otherWaiter = this.#onProgress;
        this.#onProgress = () => {
          clearTimeout(silence);
          resolve(true);
          otherWaiter?.();
        };
      });
    }
  }

  async end(failed: boolean): Promise<void> {
    this.#ended = true;
    clearInterval(this.#renewal);
    this.#closeStreams();
    const hasEstimate = Object.keys(this.check.estimate ?? {}).length > 0;
    if (hasEstimate && !failed && !this.#accountedFor) this.#added.push({ usage: { unmetered_calls: 1 }, estimated: true });
    const events = this.#takeEvents();
    if (events.length === 0 && this.verdict.held) await this.#moveHold("cancel", {});
    await this.#settle(events);
  }

  #start(whole: boolean, options?: ReplyOptions): Reply {
    const reply = new Reply(whole, options?.model);
    this.#accountedFor = true;
    this.#replies.add(reply);
    return reply;
  }

  async *#follow<Chunk>(chunks: AsyncIterable<Chunk> | Iterable<Chunk>, reply: Reply): AsyncGenerator<Chunk, void> {
    try {
      for await (const chunk of chunks) {
        if (!this.#streams.has(reply))
          throw new Error("this stream has been settled, so the rest cannot be billed: read it inside its call");
        reply.read(chunk);
        this.#noteProgress();
        yield chunk;
      }
    } finally {
      this.#streams.delete(reply);
      this.#noteProgress();
    }
  }

  #closeStreams(): void {
    this.#streams.clear();
    this.#noteProgress();
  }

  #noteProgress(): void {
    const wake = this.#onProgress;
    this.#onProgress = undefined;
    wake?.();
  }

  #sendIfLate(): void {
    if (this.#ended) this.#settle(this.#takeEvents()).catch(console.error);
  }

  #takeEvents(): UsageEvent[] {
    const parts = this.#added.splice(0);
    for (const reply of this.#replies) {
      if (this.#streams.has(reply)) continue;
      this.#replies.delete(reply);
      const part = reply.event(this.#inputEstimate);
      if (part) parts.push(part);
    }
    const { account, key, user, model, endpoint, actor, ip, origin, labels } = this.check;
    const names = { account, key, user, model, endpoint, actor, ip, origin, labels };
    return parts.map((part) => {
      const event = { ...names, ...part, id: newId(), admission: this.verdict.admission };
      // Limits on the model that was checked must count the event, whatever the reply calls it.
      if (model && event.model !== model && Object.keys(labels ?? {}).length < maxLabels) event.labels = { ...labels, limited_as: model };
      return event;
    });
  }

  async #moveHold(move: "renew" | "cancel", fields: { hold_ms?: number }): Promise<void> {
    try {
      await this.http.request("POST", `/v1/holds/${move}`, { admission: this.verdict.admission, ...fields });
    } catch (error) {
      console.warn(`tallygate: could not ${move} a hold, which will expire: ${error}`);
    }
  }

  async #settle(events: UsageEvent[]): Promise<void> {
    for (const [sent, event] of events.entries()) {
      try {
        await this.#send(event);
      } catch (error) {
        // With a date, the events fall in the right month however late they are sent.
        const time = new Date().toISOString();
        const dated = events.slice(sent).map((unsent) => ({ ...unsent, time }));
        const lost = new Unsettled(dated, error);
        if (!this.onUnsettled) throw lost;
        return this.onUnsettled(lost);
      }
    }
  }

  async #send(event: UsageEvent): Promise<void> {
    try {
      await this.http.request("POST", "/v1/events", event);
    } catch (error) {
      if (!(error instanceof TallygateError && error.status === 400 && event.provider_usage)) throw error;
      console.warn(`tallygate: event ${event.id} is sent again without what was rejected: ${error}`);
      await this.#send(this.#mend(event, error));
    }
  }

  /** Returns what to send in place of an event whose reply the server could not read. */
  #mend(event: UsageEvent, error: TallygateError): UsageEvent {
    const { [error.field.replace(/^usage\./, "")]: countedTwice, ...usage } = event.usage ?? {};
    if (countedTwice !== undefined) return { ...event, usage }; // the provider's own count of its tools stands
    return {
      ...event,
      provider_usage: undefined,
      estimated: true,
      usage: { ...usage, input_tokens: this.#inputEstimate, unmetered_calls: 1 },
    };
  }
}
