// node bazaar.mjs URL...: one JSON list of what a bazaar would make of a payment to each route, by the official code.
import { parsePaymentRequired } from "@x402/core/schemas";
import { extractDiscoveryInfo } from "@x402/extensions/bazaar";
import { decode, loopback } from "./common.mjs";

async function entry(url) {
  const probe = await fetch(loopback(url), { method: "POST", redirect: "error" });
  const parsed = parsePaymentRequired(decode(probe.headers.get("payment-required")));
  if (!parsed.success) throw parsed.error;
  const { accepts } = parsed.data;
  const { resourceUrl, ...found } = extractDiscoveryInfo(parsed.data, accepts[0]);
  return { resource: resourceUrl, type: "http", accepts, lastUpdated: new Date().toISOString(), ...found };
}

console.log(JSON.stringify(await Promise.all(process.argv.slice(2).map(entry))));
