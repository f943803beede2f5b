// Compiled and run in an empty project that has installed the package.

import { newId, Tallygate } from "tallygate";
import { middleware } from "tallygate/express";

const gate = new Tallygate();
middleware(gate);
const admission: string = await gate.call({ account: newId() }, (call) => call.verdict.admission);
if (!admission) throw new Error("the installed client got no admission");
