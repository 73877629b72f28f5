// node encrypted.mjs BASE_URL KEY PROMPT: two chat calls through the ehbp package, one of them streamed, paying if asked.
// Prints {whole, streamed, published, wrongKey}: both replies, the key that the node publishes, and the error for another key.
import { ExactEvmScheme } from "@x402/evm/exact/client";
import { wrapFetchWithPayment, x402Client } from "@x402/fetch";
import { Identity, Transport, createTransport } from "ehbp";
import { NETWORK, account, loopback } from "./common.mjs";

const [base, key, prompt] = process.argv.slice(2);
const { host } = new URL(loopback(base));
const payer = new x402Client().register(NETWORK, new ExactEvmScheme(account(1)));

async function ask(identity, stream) {
  const transport = new Transport(identity, host);
  const paying = wrapFetchWithPayment((input, init) => transport.request(input, init), payer);
  const body = JSON.stringify({ messages: [{ role: "user", content: prompt }], stream });
  return (await paying(`${base}/v1/chat/completions`, { method: "POST", body })).text();
}

const pinned = await Identity.fromPublicKeyHex(key);
console.log(JSON.stringify({
  whole: await ask(pinned, false),
  streamed: await ask(pinned, true),
  published: await (await createTransport(base)).getServerPublicKeyHex(),
  wrongKey: await ask(await Identity.generate(), false).catch((error) => error.name),
}));
