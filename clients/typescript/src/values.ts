/** A whole number, or a decimal string, which is read exactly. */
export type Amount = number | string;
export type Usage = Record<string, Amount>;

export interface Names {
  account: string;
  /** A key's name, never its secret. */
  key?: string;
  user?: string;
  model?: string;
  endpoint?: string;
  actor?: string;
  ip?: string;
  origin?: string;
  labels?: Record<string, string>;
}

/** The fields of POST /v1/check. */
export interface Check extends Names {
  requests?: number;
  sizes?: Record<string, number>;
  estimate?: Usage;
  hold_ms?: number;
}

/** The fields of POST /v1/events. */
export interface UsageEvent extends Names {
  id?: string;
  time?: string;
  admission?: string;
  usage?: Usage;
  provider_usage?: { api: string; usage: object; service_tier?: string };
  estimated?: boolean;
}

/** An allowed check's answer. Its headers are for the caller. */
export interface Verdict {
  admission: string;
  headers: Record<string, string>;
  held?: boolean;
  low_priority?: boolean;
  allowances?: Record<string, number>;
}

/** Whose key a secret is, and the key's name in the books. */
export interface Identity {
  account: string;
  key: string;
}

/** An account's standing. Money is a decimal string of dollars. */
export interface Account {
  plan: string;
  status: "active" | "suspended" | "banned";
  month_spend: string;
  lifetime_spend: string;
  credit_balance: string;
  spend_limit: string | null;
}

/** Tallygate rejected a request, or could not be reached, in which case `status` is 0. */
export class TallygateError extends Error {
  override name = "TallygateError";

  constructor(
    message: string,
    readonly status = 0,
    readonly field = "",
  ) {
    super(message);
  }
}

/** The call may not go ahead. Send `status`, `headers` and `body`, as JSON, on to the caller. */
export class Refused extends Error {
  override name = "Refused";

  constructor(
    readonly reason: string,
    readonly status: number,
    readonly headers: Record<string, string>,
    readonly body: unknown,
  ) {
    super(`the call was refused: ${reason}`);
  }

  toResponse(): Response {
    return Response.json(this.body, { status: this.status, headers: this.headers });
  }
}

/** Usage may not have reached the books. It is safe to give `events` to `emit` later. */
export class Unsettled extends Error {
  override name = "Unsettled";
  /** What the call's own work threw, if it failed too. */
  workError?: unknown;

  constructor(
    readonly events: UsageEvent[],
    cause: unknown,
  ) {
    super(`usage was not settled (${cause}); send these events again: ${JSON.stringify(events)}`, { cause });
  }
}

export function unauthorized(message: string): Refused {
  return new Refused("unauthorized", 401, { "WWW-Authenticate": "Bearer" }, { error: { message } });
}

/** Returns a UUIDv7. An id that starts with the time is the cheapest to check for duplicates. */
export function newId(): string {
  const time = Date.now().toString(16).padStart(12, "0");
  return `${time.slice(0, 8)}-${time.slice(8)}-7${crypto.randomUUID().slice(15)}`;
}
