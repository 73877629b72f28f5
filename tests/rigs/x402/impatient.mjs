// node impatient.mjs BASE_URL: one call with the official openai package, which times out, retries and signs anew.
// Once standard input has ended, it lets two more paid tries time out, prints "hung up", and then waits patiently.
// Its last line is the completion.
import { ExactEvmScheme } from "@x402/evm/exact/client";
import { wrapFetchWithPayment, x402Client } from "@x402/fetch";
import OpenAI from "openai";
import { NETWORK, account, loopback } from "./common.mjs";

let timeoutsLeft = Infinity;
process.stdin.on("end", () => (timeoutsLeft = 2)).resume();

// The package's own signal is handed to fetch, since a cloned request follows it only by a weak reference.
let deadline;
async function watched(request) {
  try {
    return await fetch(request, { signal: deadline });
  } catch (error) {
    if (deadline.aborted && request.headers.has("payment-signature") && --timeoutsLeft === 0) {
      client.timeout = 120_000;
      console.log("hung up");
    }
    throw error;
  }
}

const pay = wrapFetchWithPayment(watched, new x402Client().register(NETWORK, new ExactEvmScheme(account(1))));
const client = new OpenAI({
  baseURL: loopback(process.argv[2]),
  apiKey: "unused",
  timeout: 1500,
  maxRetries: 12,
  fetch(url, init) {
    deadline = init.signal;
    return pay(url, init);
  },
});
console.log(JSON.stringify(await client.chat.completions.create({ messages: [{ role: "user", content: "Hello" }] })));
