import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import express, { type Express, type Request } from "express";
import { Tallygate } from "tallygate";
import { callOf, type MiddlewareOptions, middleware } from "tallygate/express";
import { Customer, chunk, described, relay, reply, serve } from "./support.js";

function application(gate: Tallygate, options: MiddlewareOptions<Request> = {}): Express {
  const app = express();
  app.use(middleware<Request>(gate, { describe: () => described, ...options }));
  app.get("/chat", (request, response) => response.json(callOf(request).report(reply)));
  // In each of these the client hangs up, and the provider goes on.
  app.get("/outlives/:how", async (request, response) => {
    const hungUp = once(response, "close").then(() => sleep(100));
    async function* chunks(): AsyncGenerator<object> {
      yield chunk;
      await hungUp;
      if (request.params.how === "broken") throw new Error("cut");
      yield reply;
    }
    response.flushHeaders();
    if (String(request.params.how).startsWith("late")) await hungUp;
    if (request.params.how === "late-reply") callOf(request).report(reply);
    else for await (const _ of callOf(request).stream(chunks())) response.write("text");
  });
  return app.set("env", "test");
}

test("the middleware answers 401, bills, and sends a refusal on", async (t) => {
  const gate = new Tallygate();
  const customer = new Customer();
  const headers = await customer.keyHeader();
  const url = await serve(t, application(gate));
  assert.equal((await fetch(`${url}/chat`)).status, 401);
  assert.equal((await fetch(`${url}/chat`, { headers: { "X-Api-Key": "unknown" } })).status, 401);
  const allowed = await fetch(`${url}/chat`, { headers });
  assert.deepEqual([await allowed.json(), Number(allowed.headers.get("X-Budget"))], [reply, 10]);
  assert.equal((await fetch(`${url}/missing`, { headers })).status, 404);
  await customer.isBilled(["0.7", 2, 0, 0]);

  await gate.emit({ account: customer.account, model: "demo", usage: { output_tokens: 1000 } });
  const refused = await fetch(`${url}/chat`, { headers });
  assert.deepEqual([refused.status, refused.headers.has("Retry-After"), (await refused.json()).error.code], [402, true, "budget"]);
});

const byQuery: MiddlewareOptions<Request> = { identify: (request) => ({ account: String(request.query.account) }) };

for (const [how, cost, estimated] of [
  ["stream", "0.7", 0],
  ["broken", "0.13", 1],
  ["late-stream", "0.7", 0],
  ["late-reply", "0.7", 0],
] as const) {
  test(`usage after a hang-up is billed: ${how}`, async (t) => {
    const customer = new Customer();
    const url = await serve(t, application(new Tallygate(), byQuery));
    const response = await fetch(`${url}/outlives/${how}?account=${customer.account}`);
    await response.body?.cancel();
    await customer.isBilled([cost, 1, estimated, 0]);
  });
}

test("the middleware serves nobody unchecked", async (t) => {
  const gate = new Tallygate({ url: await relay(t, { "/v1/check": [0] }), retries: 0 });
  const url = await serve(t, application(gate, byQuery));
  assert.equal((await fetch(`${url}/chat?account=`)).status, 401);
  assert.equal((await fetch(`${url}/chat?account=${new Customer().account}`)).status, 503);
});
