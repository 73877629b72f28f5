// Everything from a user, a model or a bundle reaches the page through textContent.
const byId = (id) => document.getElementById(id);

const STATES = { pass: "✓ pass", fail: "✗ fail", not_checked: "– not checked" };

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function say(id, text, className = "") {
  Object.assign(byId(id), { textContent: text, className });
}

async function post(route, body, accept = "application/json") {
  const response = await fetch(route, { method: "POST", headers: { "content-type": "application/json", accept }, body });
  if (!response.ok) throw new Error((await response.json()).message);
  return response;
}

let latestCheck = 0;

function clearVerdict() {
  say("verdict", "");
  for (const id of ["facts", "links", "notes"]) byId(id).replaceChildren();
  return ++latestCheck;
}

// A post may begin as a saved reply does, but then it has a manifest and no receipt.
function isPost(text) {
  const hasManifest = /\uFEFF[\uFE00-\uFE0F\u{E0100}-\u{E01EF}]/u.test(text);
  return !/^\s*([[{]|data:|event:)/.test(text) || (hasManifest && !text.includes('"receipt"'));
}

async function judge(text, body) {
  const verify = async (query, sent) => (await post(`v1/verify?summary=true&${query}`, sent)).json();
  const verdict = await verify("consume=false", isPost(text) ? JSON.stringify({ text }) : body);
  if (verdict.reason !== "expired") return verdict;
  return { ...(await verify("at=issued", body)), hasExpired: true };
}

function headline({ valid, reason, detail, checks, hasExpired }) {
  if (!valid) return [`Not valid (${reason}): ${detail}`, "fail"];
  const when = hasExpired ? " as of its issue (it has since expired)" : "";
  if (checks.signer === "pass") return [`Valid${when}, signed by this node`, "pass"];
  return [`This node did not sign it. It is intact${when}, and signed by another key`, "other"];
}

function showFact(name, description) {
  description.dataset.fact = name;
  byId("facts").append(element("dt", name), description);
}

function showFacts({ summary, content, checks }) {
  for (const { name, value, basis } of summary.facts) {
    const isOurs = name === "signer" && checks.signer === "pass";
    const description = element("dd", "");
    description.append(element("bdi", value), " ", element("span", `(${isOurs ? "this node" : basis})`, "soft"));
    showFact(name, description);
  }
  for (const [name, words] of Object.entries(content ?? {})) showFact(name, element("dd", words, "words"));
}

function showLinks({ summary }) {
  for (const { name, state, claim, hint, flag } of summary.links) {
    const words = element("td", claim, "soft");
    if (flag) words.append(": ", element("code", `vin verify ${hint}`));
    // The headline says why an old bundle's time was not checked.
    else if (hint && name !== "time") words.append(`: ${hint}`);
    const row = byId("links").insertRow();
    row.dataset.link = name;
    row.append(element("td", STATES[state], state), element("td", name), words);
  }
  for (const [label, names] of [["These do not apply", summary.not_applicable], ["No signature was verified", summary.not_reached]]) {
    if (names.length === 0) continue;
    const row = byId("links").insertRow();
    row.className = "folded";
    const words = Object.assign(element("td", `${label}: ${names.join(", ")}`, "soft"), { colSpan: 2 });
    row.append(element("td", STATES.not_checked, "not_checked"), words);
  }
}

// A bundle's bytes go as they are: parsing them here could hide a duplicate key or round a number.
async function check(text, body = text) {
  const thisCheck = clearVerdict();
  const verdict = await judge(text, body).catch((error) => ({ error }));
  if (thisCheck !== latestCheck) return;
  if (verdict.error) return say("verdict", `Could not check it: ${verdict.error.message}`, "fail");
  say("verdict", ...headline(verdict));
  showFacts(verdict);
  showLinks(verdict);
  byId("notes").append(...(verdict.notes ?? []).map((note) => element("li", note)));
}

async function checkFile(file) {
  if (!file) return;
  const bytes = new Uint8Array(await file.arrayBuffer());
  const text = new TextDecoder({ 0xff: "utf-16le", 0xfe: "utf-16be" }[bytes[0]]).decode(bytes);
  byId("bundle").value = text;
  await check(text, file);
}

// The data of each server-sent event. The node writes it as JSON on one line.
async function* events(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let read = await reader.read(); !read.done; read = await reader.read()) {
    const lines = (unfinished + read.value).split("\n");
    unfinished = lines.pop();
    for (const line of lines) if (line.startsWith("data: {")) yield JSON.parse(line.slice("data: ".length));
  }
}

// Shows the text as it comes, and returns the signed reply that ends the stream.
async function stream(request) {
  const response = await post("v1/generate", JSON.stringify(request), "text/event-stream");
  let text = "";
  for await (const event of events(response)) {
    if (event.error) throw new Error(event.error.message);
    if (event.x_vin) return event.x_vin;
    text += event.choices?.[0]?.delta?.content ?? "";
    if (text) say("answer", text, "soft");
  }
  throw new Error("The answer broke off before its receipt.");
}

async function generate() {
  const request = {
    schema: "vin.action_request.v0",
    request_id: crypto.getRandomValues(new Uint32Array(4)).join("-"),
    action_type: "generic",
    // Only the chat policy streams: the others trim the text once it is whole.
    policy_id: "C0_CHAT_V1",
    inputs: { messages: [{ role: "user", content: byId("prompt").value }] },
  };
  const bundle = { request, ...(await stream(request)) };
  say("answer", bundle.output.clean_text);
  const text = JSON.stringify(bundle, null, 2);
  byId("bundle").value = text;
  Object.assign(byId("save"), { href: URL.createObjectURL(new Blob([text])), hidden: false });
  await check(text);
}

byId("try")?.addEventListener("submit", async (event) => {
  event.preventDefault();
  const button = event.target.querySelector("button");
  button.disabled = true;
  byId("save").hidden = true;
  clearVerdict();
  say("answer", "Generating…", "soft");
  await generate().catch((error) => say("answer", error.message, "fail"));
  button.disabled = false;
});
byId("check").addEventListener("submit", (event) => {
  event.preventDefault();
  check(byId("bundle").value);
});
byId("bundle").addEventListener("input", clearVerdict);
byId("file").addEventListener("change", (event) => checkFile(event.target.files[0]));
byId("drop").addEventListener("dragover", (event) => event.preventDefault());
byId("drop").addEventListener("drop", (event) => {
  if (event.dataTransfer.files.length === 0) return;
  event.preventDefault();
  checkFile(event.dataTransfer.files[0]);
});
