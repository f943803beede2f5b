import { type Call, RunningCall, type UnsettledHook } from "./call.js";
import { Http } from "./http.js";
import {
  type Account,
  type Check,
  type Identity,
  newId,
  Refused,
  Unsettled,
  type UsageEvent,
  unauthorized,
  type Verdict,
} from "./values.js";

// A short hold frees a dead process's estimate soon. It is renewed three times in its length.
const defaultHoldMs = 60_000;

export interface Options {
  /** By default TALLYGATE_URL. */
  url?: string;
  /** By default TALLYGATE_EMIT_TOKEN, or else TALLYGATE_TOKEN. */
  token?: string;
  /** How often a request is repeated: 4 by default. */
  retries?: number;
  /** For each attempt: 20,000 by default. */
  timeoutMs?: number;
  /** Takes a settlement that failed. Without it, the call throws the Unsettled. */
  onUnsettled?: UnsettledHook;
}

type CheckAnswer = Verdict & { allowed: boolean; reason: string; status: number; body: unknown };

export class Tallygate {
  readonly #http: Http;
  readonly #onUnsettled: UnsettledHook | undefined;

  constructor(options: Options = {}) {
    const env = (globalThis as { process?: { env: Record<string, string | undefined> } }).process?.env ?? {};
    const url = options.url || env.TALLYGATE_URL || "";
    const token = options.token || env.TALLYGATE_EMIT_TOKEN || env.TALLYGATE_TOKEN;
    if (!/^https?:\/\//.test(url)) throw new TypeError("give Tallygate's http:// or https:// address as url, or in TALLYGATE_URL");
    if (!token) throw new TypeError("give a token, or set TALLYGATE_EMIT_TOKEN or TALLYGATE_TOKEN");
    this.#http = new Http(url.replace(/\/+$/, ""), token, options.retries ?? 4, options.timeoutMs ?? 20_000);
    this.#onUnsettled = options.onUnsettled;
  }

  /** Checks a call, or throws Refused. Keeps its hold while the work runs, and settles however the work ends. */
  async call<Result>(check: Check, work: (call: Call) => Result | Promise<Result>): Promise<Result> {
    if (!check.account) throw new TypeError("a call needs an account to bill");
    // The id keeps a retried check from being billed twice.
    const body = { ...check, id: newId(), hold_ms: check.hold_ms || defaultHoldMs };
    const answer = await this.#http.request<CheckAnswer>("POST", "/v1/check", body);
    if (!answer.allowed) throw new Refused(answer.reason, answer.status, answer.headers, answer.body);

    const call = new RunningCall(this.#http, body, answer, this.#onUnsettled);
    let result: Result;
    try {
      result = await work(call);
    } catch (workError) {
      await call.end(true).catch((error: unknown) => {
        if (error instanceof Unsettled) error.workError = workError;
        throw error;
      });
      throw workError;
    }
    await call.end(false);
    return result;
  }

  /** Reports usage that had no check, or the events of an Unsettled. It throws Unsettled if that fails. */
  async emit(...events: UsageEvent[]): Promise<void> {
    const withIds = events.map((event) => ({ ...event, id: event.id || newId() }));
    try {
      await this.#http.request("POST", "/v1/events", withIds);
    } catch (error) {
      throw new Unsettled(withIds, error);
    }
  }

  /** Tells whose key a secret is, or throws Refused with status 401. */
  async identify(secret: string): Promise<Identity> {
    type Answer = { known: true; account: string; name: string } | { known: false; error: string };
    const answer = await this.#http.request<Answer>("POST", "/v1/keys/identify", { key: secret });
    if (!answer.known) throw unauthorized(answer.error);
    return { account: answer.account, key: answer.name };
  }

  /** Reads an account's standing, which needs a token with the right to read. */
  account(account: string): Promise<Account> {
    return this.#http.request("GET", `/v1/accounts/${encodeURIComponent(account)}`);
  }
}
