// node chat.mjs BASE_URL: two calls with the official openai package, one of them streamed, paying if asked.
// Prints [{text, saved}]: what the caller read, and the object in which the bundle came.
import { ExactEvmScheme } from "@x402/evm/exact/client";
import { wrapFetchWithPayment, x402Client } from "@x402/fetch";
import OpenAI from "openai";
import { NETWORK, account, loopback } from "./common.mjs";

const paying = wrapFetchWithPayment(fetch, new x402Client().register(NETWORK, new ExactEvmScheme(account(1))));
const client = new OpenAI({ baseURL: loopback(process.argv[2]), apiKey: "unused", fetch: paying });
const [model] = (await client.models.list()).data;
const request = { model: model.id, messages: [{ role: "user", content: "Hello" }] };

const whole = await client.chat.completions.create(request);
const streamed = { text: "" };
for await (const chunk of await client.chat.completions.create({ ...request, stream: true })) {
  streamed.text += chunk.choices[0]?.delta.content ?? "";
  streamed.saved = chunk;
}
console.log(JSON.stringify([{ text: whole.choices[0].message.content, saved: whole }, streamed]));
