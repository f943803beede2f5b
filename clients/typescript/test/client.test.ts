import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import OpenAI from "openai";
import { newId, Refused, Tallygate, Unsettled } from "tallygate";
import { Customer, chunk, relay, reply, serve } from "./support.js";

const gate = new Tallygate();

test("replies", async () => {
  type Case = { name: string; reply?: object; chunks: object[]; cost: string; estimated: number; unpriced: number };
  const cases: Case[] = JSON.parse(readFileSync("../testdata/replies.json", "utf8"));
  const runs = cases.map((given) => ({ ...given, customer: new Customer() }));
  for (const { reply, chunks, customer } of runs) {
    await gate.call(customer.check, async (call) => {
      if (reply) call.report(reply);
      else for await (const passed of call.stream(chunks)) assert.ok(chunks.includes(passed));
    });
  }
  for (const run of runs) assert.deepEqual([run.name, await run.customer.bill()], [run.name, [run.cost, 1, run.estimated, run.unpriced]]);
});

test("replies and own meters add up, under the checked model's limit", async () => {
  const customer = new Customer();
  await gate.call(customer.check, (call) => {
    call.report(reply);
    call.report({ ...reply, model: "dear" });
    call.add({ seconds: "0.0000001" });
  });
  assert.deepEqual(await customer.bill(), ["7.70000001", 1, 0, 0]);
  const { held, used } = await customer.budget();
  assert.deepEqual([held, used], ["0", "7.70000001"]);
  const reader = new Tallygate({ token: process.env.TALLYGATE_TOKEN });
  assert.equal((await reader.account(customer.account)).lifetime_spend, "7.70000001");
});

test("the openai client's broken stream is billed as far as it came", async (t) => {
  let hangUp = (): void => {};
  const baseURL = await serve(t, (_, response) => {
    response.writeHead(200, { "Content-Type": "text/event-stream" }).write(`data: ${JSON.stringify(chunk)}\n\n`);
    hangUp = () => response.destroy();
  });
  const customer = new Customer();
  const work = gate.call(customer.check, async (call) => {
    const stream = await new OpenAI({ baseURL, apiKey: "none" }).chat.completions.create({ model: "demo", messages: [], stream: true });
    for await (const _ of call.stream(stream)) hangUp();
  });
  await assert.rejects(work, /terminated/);
  assert.deepEqual(await customer.bill(), ["0.13", 1, 1, 0]);
});

test("a hold is renewed, and an exception cancels it", async () => {
  const customer = new Customer();
  const work = gate.call({ ...customer.check, hold_ms: 2000 }, async () => {
    await sleep(2500);
    throw new Error(`held ${(await customer.budget()).held}`);
  });
  await assert.rejects(work, { message: "held 1.1" });
  assert.equal((await customer.budget()).held, "0");
  assert.deepEqual(await customer.bill(), ["0", 1, 0, 0]);
});

test("a forgotten report is flagged, and a stream cannot leave its call", async () => {
  const customer = new Customer();
  await gate.call(customer.check, (call) => call.usedNothing());
  await gate.call(customer.check, () => {});
  const escaped = await gate.call(customer.check, (call) => call.stream([chunk]));
  await assert.rejects(escaped.next(), /inside its call/);
  assert.deepEqual(await customer.bill(), ["0.1", 3, 2, 1]);
});

test("a refusal carries the response", async () => {
  const { account, check } = new Customer();
  await gate.emit({ account, model: "demo", usage: { output_tokens: 1000 } });
  const refusal = await gate.call(check, () => "ran").catch((error: unknown) => error);
  assert.ok(refusal instanceof Refused);
  const response = refusal.toResponse();
  assert.deepEqual([response.status, response.headers.has("Retry-After"), (await response.json()).error.code], [402, true, "budget"]);
});

test("lost answers are billed once", async (t) => {
  const customer = new Customer();
  const url = await relay(t, { "/v1/check": ["drop"], "/v1/events": ["drop", 0] });
  await new Tallygate({ url }).call(customer.check, (call) => call.report(reply));
  assert.deepEqual(await customer.bill(), ["0.7", 1, 0, 0]);
});

test("Retry-After is honoured within a bound", async (t) => {
  const url = await relay(t, { "/v1/check": [1, 3600] });
  const timers = t.mock.method(globalThis, "setTimeout");
  const work = new Tallygate({ url }).call(new Customer().check, () => {});
  await assert.rejects(work, /503: busy/);
  assert.ok(timers.mock.calls.some((timer) => timer.arguments[1] === 1000));
});

test("a failed settlement is thrown or given to the hook, and can be sent later", async (t) => {
  const customer = new Customer();
  const url = await relay(t, { "/v1/events": ["drop", 0] });
  const work = new Tallygate({ url, retries: 0 }).call(customer.check, (call) => {
    call.report(reply);
    throw "the work's own error";
  });
  const lost = await work.catch((error: unknown) => error);
  assert.ok(lost instanceof Unsettled);
  assert.equal(lost.workError, "the work's own error");
  await gate.emit(...lost.events);
  await new Tallygate({ url, retries: 0, onUnsettled: ({ events }) => gate.emit(...events) }).call(customer.check, (call) =>
    call.report(reply),
  );
  assert.deepEqual(await customer.bill(), ["1.4", 2, 0, 0]);
});

test("an id starts with the time", () => {
  const before = Date.now();
  const id = newId();
  assert.match(id, /^[0-9a-f]{8}-[0-9a-f]{4}-7[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$/);
  const time = Number.parseInt(id.replace("-", "").slice(0, 12), 16);
  assert.ok(before <= time && time <= Date.now());
});
