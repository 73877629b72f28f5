// node clients.mjs BASE/v1: 12 quick-start scenarios of Vercel's AI SDK, one line each.
// Exits with 1 if any failed. API_KEY sets the key.
import { createOpenAI } from "@ai-sdk/openai";
import { createOpenAICompatible } from "@ai-sdk/openai-compatible";
import { Output, generateText, stepCountIs, streamText, tool } from "ai";
import { z } from "zod";

globalThis.AI_SDK_LOG_WARNINGS = false;

const baseURL = process.argv[2];
if (!URL.canParse(baseURL) || new URL(baseURL).hostname !== "127.0.0.1") {
  console.error("give a loopback URL, such as http://127.0.0.1:8080/v1");
  process.exit(2);
}

const settings = { name: "local", baseURL, apiKey: process.env.API_KEY ?? "unused" };
const openai = createOpenAI(settings);
const compatible = createOpenAICompatible({ ...settings, supportsStructuredOutputs: true });
const models = {
  "@ai-sdk/openai": openai("smollm2"),
  "@ai-sdk/openai chat": openai.chat("smollm2"),
  "@ai-sdk/openai-compatible": compatible("smollm2"),
};

const prompt = "What is the capital of France?";
const city = z.object({ city: z.string() });
const tools = {
  get_weather: tool({
    description: "Weather in a city",
    inputSchema: city,
    execute: async () => "sunny",
  }),
};

// A scenario fails by throwing, or by returning something empty.
const scenarios = {
  async generateText(model) {
    return (await generateText({ model, prompt })).text;
  },
  async streamText(model) {
    let failure;
    let text = "";
    const result = streamText({ model, prompt, onError: ({ error }) => (failure = error) });
    for await (const piece of result.textStream) text += piece;
    if (failure) throw failure;
    return text;
  },
  async tools(model) {
    const prompt = "What is the weather in Paris?";
    const result = await generateText({ model, prompt, tools, stopWhen: stepCountIs(3) });
    // Not toolCalls, which also lists calls that were too malformed to run.
    if (!result.steps[0].toolResults.length) throw new Error("get_weather was not called");
    return result.text;
  },
  async object(model) {
    const result = await generateText({ model, prompt, output: Output.object({ schema: city }) });
    return result.output.city;
  },
};

async function outcome(run, model) {
  try {
    const text = await run(model);
    return text ? `OK   ${JSON.stringify(text)}` : "FAIL empty";
  } catch (error) {
    return `FAIL ${error.message}`;
  }
}

for (const [client, model] of Object.entries(models)) {
  for (const [name, run] of Object.entries(scenarios)) {
    const line = await outcome(run, model);
    console.log(`${client}|${name}|${line.replaceAll("\n", " ").slice(0, 240)}`);
    if (line.startsWith("FAIL")) process.exitCode = 1;
  }
}
