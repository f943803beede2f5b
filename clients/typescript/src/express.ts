import type { Call, RunningCall } from "./call.js";
import type { Tallygate } from "./client.js";
import { type Check, Refused, TallygateError, unauthorized } from "./values.js";

// These are all that is used of Express, so the package need not depend on it.
export interface IncomingRequest {
  headers: Record<string, string | string[] | undefined>;
}

export interface OutgoingResponse {
  statusCode: number;
  readonly writableEnded: boolean;
  readonly closed: boolean;
  setHeader(name: string, value: string): unknown;
  end(body: string): unknown;
  once(event: "close", listener: () => void): unknown;
}

type Eventually<Value> = Value | Promise<Value>;

export interface MiddlewareOptions<Request> {
  /** Finds the account, by default from the caller's issued key. With none, the answer is 401. */
  identify?: (request: Request) => Eventually<Partial<Check> | null | undefined>;
  /** Gives the check's other fields, such as the model and the estimate. */
  describe?: (request: Request) => Eventually<Partial<Check>>;
}

const calls = new WeakMap<object, Call>();

/** Returns the call of a request that the middleware has allowed. */
export function callOf(request: object): Call {
  const call = calls.get(request);
  if (!call) throw new TypeError("this request has not passed through Tallygate's middleware");
  return call;
}

/** Runs each request as a call, which ends once its response has closed and its streams have been read. */
export function middleware<Request extends IncomingRequest>(
  gate: Tallygate,
  options: MiddlewareOptions<Request> = {},
): (request: Request, response: OutgoingResponse, next: (error?: unknown) => void) => Promise<void> {
  const identify: NonNullable<typeof options.identify> = options.identify ?? ((request) => gate.identify(secretOf(request)));
  return async (request, response, next) => {
    const closed = new Promise<void>((resolve) => response.once("close", resolve));
    try {
      const caller = await identify(request);
      if (!caller?.account) throw unauthorized("no account was found for this request");
      const check = { ...(await options.describe?.(request)), ...caller, account: caller.account };
      await gate.call(check, async (call) => {
        calls.set(request, call);
        if (response.closed) return call.usedNothing();
        setHeaders(response, call.verdict.headers);
        next();
        await closed;
        if (!response.writableEnded || response.statusCode >= 400) call.usedNothing();
        await (call as RunningCall).streamsEnded();
      });
    } catch (error) {
      if (calls.has(request)) {
        console.error(error); // the response has gone, so only the log can tell of a failed settlement
      } else if (error instanceof Refused) {
        refuse(response, error);
      } else if (error instanceof TallygateError) {
        console.error(error);
        refuse(response, new Refused("unchecked", 503, {}, { error: { message: "the request could not be checked" } }));
      } else {
        next(error);
      }
    }
  };
}

function secretOf({ headers }: IncomingRequest): string {
  const bearer = /^bearer +(\S+)/i.exec(String(headers.authorization))?.[1];
  const secret = bearer || headers["x-api-key"] || headers["x-goog-api-key"] || headers["api-key"];
  if (!secret) throw unauthorized("no API key was sent: send one as Authorization: Bearer KEY");
  return String(secret);
}

function setHeaders(response: OutgoingResponse, headers: Record<string, string>): void {
  for (const [name, value] of Object.entries(headers)) response.setHeader(name, value);
}

function refuse(response: OutgoingResponse, refusal: Refused): void {
  response.statusCode = refusal.status;
  setHeaders(response, { "Content-Type": "application/json", ...refusal.headers });
  response.end(JSON.stringify(refusal.body));
}
