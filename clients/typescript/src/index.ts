export type { Call, ReplyOptions } from "./call.js";
export { type Options, Tallygate } from "./client.js";
export type { Account, Amount, Check, Identity, Usage, UsageEvent, Verdict } from "./values.js";
export { newId, Refused, TallygateError, Unsettled } from "./values.js";
