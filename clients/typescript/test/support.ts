// The tests run against the `tallygate up` that clients/check starts, each on an account of its own.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer, type RequestListener } from "node:http";
import type { AddressInfo } from "node:net";
import { text } from "node:stream/consumers";
import type { TestContext } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { newId } from "tallygate";

export const reply = { usage: { prompt_tokens: 200, completion_tokens: 50 } };
export const chunk = { choices: [{ delta: { content: "twelve bytes" } }] };
export const described = { model: "demo", estimate: { input_tokens: 100, output_tokens: 100 } };

function admin(path: string, body?: string): Promise<Response> {
  const headers = { Authorization: `Bearer ${process.env.TALLYGATE_TOKEN}` };
  return fetch(process.env.TALLYGATE_URL + path, { method: body ? "POST" : "GET", headers, body });
}

type Bill = [cost: string, requests: number, estimated: number, unpriced: number];

export class Customer {
  readonly account = newId();
  readonly check = { account: this.account, ...described };

  async bill(): Promise<Bill> {
    const { rows } = await (await admin(`/v1/usage?account=${this.account}`)).json();
    const { cost = "0", requests = 0, estimated = 0, unpriced = 0 } = rows[0] ?? {};
    return [cost, requests, estimated, unpriced];
  }

  /** The middleware settles after its response, so its bill must be waited for. */
  async isBilled(want: Bill): Promise<void> {
    for (let tries = 0; tries < 200 && !isDeepStrictEqual(await this.bill(), want); tries++) await sleep(50);
    assert.deepEqual(await this.bill(), want);
  }

  async budget(): Promise<{ held: string; used: string }> {
    return (await (await admin(`/v1/accounts/${this.account}`)).json()).limits[0];
  }

  async keyHeader(): Promise<Record<string, string>> {
    const { key } = await (await admin(`/v1/accounts/${this.account}/keys`, '{"name": "live"}')).json();
    return { Authorization: `Bearer ${key}` };
  }
}

export async function serve(t: TestContext, listener: RequestListener): Promise<string> {
  const server = createServer(listener).listen(0, "127.0.0.1");
  t.after(() => server.close().closeAllConnections());
  await once(server, "listening");
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

/** Stands before Tallygate. A path's next requests meet its faults: "drop" loses the answer, and a number is a 503's Retry-After. */
export function relay(t: TestContext, faults: Record<string, ("drop" | number)[]>): Promise<string> {
  return serve(t, async (request, response) => {
    const path = request.url ?? "";
    const fault = faults[path]?.shift();
    if (typeof fault === "number") return response.writeHead(503, { "Retry-After": fault }).end('{"error": "busy"}');
    const answer = await admin(path, await text(request));
    return fault ? response.destroy() : response.writeHead(answer.status).end(await answer.text());
  });
}
