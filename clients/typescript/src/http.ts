import { TallygateError } from "./values.js";

const longestWaitMs = 10_000;
const retried = [0, 408, 429, 500, 502, 503, 504];

/** Sends requests that are safe to repeat, and repeats them a bounded number of times. */
export class Http {
  readonly #token: string;

  constructor(
    private readonly url: string,
    token: string,
    private readonly retries: number,
    private readonly timeoutMs: number,
  ) {
    this.#token = token;
  }

  async request<Answer>(method: "GET" | "POST", path: string, body?: object): Promise<Answer> {
    const headers = { Authorization: `Bearer ${this.#token}`, "Content-Type": "application/json" };
    const content = body && JSON.stringify(body);
    for (let attempt = 0; ; attempt++) {
      let askedMs = 0;
      try {
        const response = await fetch(this.url + path, { method, headers, body: content, signal: AbortSignal.timeout(this.timeoutMs) });
        askedMs = retryAfterMs(response.headers.get("Retry-After") ?? "");
        return answerOf(response.status, await response.text()) as Answer;
      } catch (thrown) {
        const error = thrown instanceof TallygateError ? thrown : unanswered(thrown);
        if (attempt >= this.retries || !retried.includes(error.status) || askedMs > longestWaitMs) throw error;
      }
      const backoffMs = Math.min(250 * 2 ** attempt, longestWaitMs) * (0.5 + Math.random() / 2);
      await new Promise((resolve) => setTimeout(resolve, Math.max(askedMs, backoffMs)));
    }
  }
}

function unanswered(thrown: unknown): TallygateError {
  const cause = thrown instanceof Error && thrown.cause ? thrown.cause : thrown;
  return new TallygateError(`Tallygate did not answer: ${cause}`);
}

function answerOf(status: number, text: string): unknown {
  let body: { error?: string; field?: string } | null;
  try {
    body = JSON.parse(text);
  } catch {
    throw new TallygateError(`the answer, with status ${status}, is not Tallygate's`, status);
  }
  if (status >= 300) throw new TallygateError(`Tallygate answered ${status}: ${body?.error}`, status, body?.field);
  return body;
}

function retryAfterMs(value: string): number {
  return /^\d+$/.test(value) ? Number(value) * 1000 : Date.parse(value) - Date.now() || 0;
}
