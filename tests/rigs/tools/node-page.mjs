// node node-page.mjs FREE_URL PAID_URL PAYMENT OLD_BUNDLE [SCREENSHOT_PREFIX]: uses the nodes' pages as a person would,
// then pays the paid node from the free one's origin with the given header. Prints the bundle that the page made.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { launch } from "./browser.mjs";

const [free, paid, payment, oldBundle, screenshots] = process.argv.slice(2);
const hostile = '<img src=x onerror="document.title=1"> </textarea> & more';
const browser = await launch();
try {
  const page = await browser.newPage({ viewport: { width: 900, height: 800 } });
  const problems = [];
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("request", (request) => [free, paid].some((url) => request.url().startsWith(url)) || problems.push(request.url()));
  const state = (link) => page.locator(`tr[data-link=${link}] td`).first().getAttribute("class");
  const verdict = (words) => page.locator("#verdict", { hasText: words }).waitFor();

  const fact = (name) => page.textContent(`[data-fact=${name}]`);
  const answer = (words) => page.locator("#answer", { hasText: words }).waitFor();

  await page.goto(free);
  assert.equal(await page.textContent("h1"), "<b>Tide</b> & co");

  // The backend holds this answer after its first words, until it is asked to go on.
  await page.fill("#prompt", "slowly");
  await page.click("#try button");
  await answer(/^Ebb$/);
  assert.equal(await page.textContent("#verdict"), "");
  await page.request.post(`${free}/v1/chat/completions`, { data: { messages: [{ role: "user", content: "go on" }] } });
  await verdict(/^Valid/);
  assert.equal(await page.textContent("#answer"), "Ebb and flow");

  await page.fill("#prompt", "break off");
  await page.click("#try button");
  await page.locator("#answer.fail").waitFor();
  assert.equal(await page.textContent("#verdict"), "");
  assert.ok(await page.isHidden("#save"));

  await page.fill("#prompt", hostile);
  await page.click("#try button");
  await verdict(/^Valid/);
  assert.equal(await page.textContent("#answer"), `You said: ${hostile}`);
  assert.equal(await page.locator("section img").count(), 0);
  assert.deepEqual([await state("signer"), await state("model")], ["pass", "not_checked"]);
  assert.match(await page.textContent("tr[data-link=model]"), /vin verify --reference/);
  assert.match(await page.textContent("tr.folded"), /do not apply.*provider, .*settlement, attestation, replay/);
  assert.equal(await fact("signer"), `${await page.textContent("#key")} (this node)`);
  assert.equal(await fact("model"), '"test-model-2026" (the node\'s word)');
  assert.match(await fact("charge"), /^none/);
  assert.deepEqual([await fact("prompt"), await fact("text")], [hostile, `You said: ${hostile}`]);
  const bundle = await page.inputValue("#bundle");
  if (screenshots) await page.screenshot({ path: `${screenshots}-desktop.png`, fullPage: true });

  await page.fill("#bundle", bundle.replaceAll("You said", "I said"));
  assert.equal(await page.textContent("#verdict"), "");
  await page.click("#check button");
  await verdict("output_hash_mismatch");
  assert.equal(await state("output"), "fail");
  assert.equal(await page.locator("[data-fact=text]").count(), 0);
  await page.setViewportSize({ width: 360, height: 700 });
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth));
  if (screenshots) await page.screenshot({ path: `${screenshots}-phone.png`, fullPage: true });

  const dataTransfer = await page.evaluateHandle((text) => {
    const dropped = new DataTransfer();
    dropped.items.add(new File([`\uFEFF${text}`], "bundle.json"));
    return dropped;
  }, bundle);
  await page.dispatchEvent("#drop", "drop", { dataTransfer });
  await verdict(/^Valid/);

  const paste = async (text, words) => {
    await page.fill("#bundle", text);
    await page.click("#check button");
    await verdict(words);
  };
  const compose = { ...JSON.parse(bundle).request, request_id: "post", action_type: "compose_post", policy_id: "P0_COMPOSE_POST_V1", inputs: { topic: "tides" } };
  const post = (await (await page.request.post(`${free}/v1/generate`, { data: compose })).json()).output.text;
  await page.setViewportSize({ width: 900, height: 800 });
  await paste(post, /^Valid, signed by this node/);
  assert.equal(await state("manifest"), "pass");
  await paste(`${post} #tides`, /^Not valid.*signed part holds.*"#tides" follows it/);
  if (screenshots) await page.screenshot({ path: `${screenshots}-post.png`, fullPage: true });
  await paste("Plain words.", "holds no VIN manifest");
  await page.setInputFiles("#file", { name: "post.txt", mimeType: "text/plain", buffer: Buffer.from(`\uFEFF${post}\r\n`, "utf16le") });
  await verdict(/^Valid/);

  const old = readFileSync(oldBundle, "utf8");
  const day = new Date(JSON.parse(old).receipt.iat * 1000).toJSON().slice(0, 10);
  await paste(old, "It is intact as of its issue");
  assert.ok((await fact("date")).startsWith(day));
  assert.match(await fact("charge"), /USDC/);
  assert.equal(await state("time"), "not_checked");
  if (screenshots) await page.screenshot({ path: `${screenshots}-old.png`, fullPage: true });
  await paste(old.replace('"clean_text": "', '"clean_text": "Not '), "output_hash_mismatch");

  await page.goto(paid);
  await paste(bundle, /^This node did not sign it/);
  assert.equal(await page.getAttribute("#verdict", "class"), "other");
  await paste(post, /^This node did not sign it/);
  assert.match(await page.textContent("#price"), /^0\.001 USDC/);
  assert.equal(await page.locator("#try").count(), 0);

  // A JSON route has no content policy, so it can stand for another site's page.
  await page.goto(`${free}/health`);
  const seen = await page.evaluate(async ([url, payment, request]) => {
    const call = (headers) => fetch(url, { method: "POST", headers: { "content-type": "application/json", ...headers }, body: JSON.stringify(request) });
    const asked = await call({});
    const bought = await call({ "payment-signature": payment, "access-control-expose-headers": "payment-response" });
    return [asked.status, asked.headers.has("payment-required"), bought.status, bought.headers.has("payment-response")];
  }, [`${paid}/v1/generate`, payment, JSON.parse(bundle).request]);
  assert.deepEqual(seen, [402, true, 200, true]);
  assert.deepEqual(problems, []);
  console.log(bundle);
} finally {
  await browser.close();
}
