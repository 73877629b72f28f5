// Pays a VIN node with the official x402 client, saves the bundle, verifies it and prints the text.
//
//   npm install && VIN_PAYER_KEY=0x… node generate.mjs URL PROMPT [NODE_KEY]
import { randomUUID } from "node:crypto";
import { writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { ExactEvmScheme } from "@x402/evm/exact/client";
import { wrapFetchWithPayment, x402Client } from "@x402/fetch";
import { privateKeyToAccount } from "viem/accounts";
import { verify } from "./verify.mjs";

const NETWORK = "eip155:84532"; // Base Sepolia. Base is eip155:8453.
const MAX_PRICE = "$0.01";
const ATTEMPTS = 30;

const [url, prompt, nodeKey] = process.argv.slice(2);
const key = process.env.VIN_PAYER_KEY;
if (!prompt || !key) {
  console.error("usage: VIN_PAYER_KEY=0x… node generate.mjs URL PROMPT [NODE_KEY]");
  process.exit(2);
}
const payer = new x402Client()
  .register(NETWORK, new ExactEvmScheme(privateKeyToAccount(`0x${key.replace(/^0x/, "")}`)))
  .setSpendControls({ maxAmountPerPayment: MAX_PRICE });
const payingFetch = wrapFetchWithPayment(fetch, payer);

// A VIN node charges one payer once for one request_id, so sending the same request again is safe.
async function buy(request) {
  for (let attempt = 1; ; attempt += 1) {
    const reply = await payingFetch(`${url.replace(/\/+$/, "")}/v1/generate`, {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify(request),
      redirect: "error",
    });
    const body = await reply.text();
    if (reply.ok) return JSON.parse(body);
    if (![429, 503].includes(reply.status) || attempt === ATTEMPTS) {
      throw new Error(`request ${request.request_id}: the node answered ${reply.status} ${body}`);
    }
    await sleep(1000 * (Number(reply.headers.get("retry-after")) || 1));
  }
}

const request = {
  schema: "vin.action_request.v0",
  request_id: randomUUID(),
  action_type: "generic",
  policy_id: "G0_GENERIC_V1",
  inputs: { prompt },
};
// Our own request goes in last: the receipt must commit to it, not to one that the node sent back.
const bundle = { ...(await buy(request)), request };
const file = `bundle-${request.request_id}.json`;
writeFileSync(file, JSON.stringify(bundle, null, 2));

console.error(`saved ${file}`);
console.error(`signed by ${verify(bundle, { nodeKey })}`);
console.log(bundle.output.clean_text);
