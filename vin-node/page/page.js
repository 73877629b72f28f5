// Everything from a user, a model or a bundle reaches the page through textContent.
const byId = (id) => document.getElementById(id);

const STATES = { pass: "✓ pass", fail: "✗ fail", not_checked: "– not checked" };
const CLAIMS = new Map(JSON.parse(byId("links").dataset.claims));

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function say(id, text, className = "") {
  Object.assign(byId(id), { textContent: text, className });
}

async function post(route, body) {
  const response = await fetch(route, { method: "POST", headers: { "content-type": "application/json" }, body });
  const reply = await response.json();
  if (!response.ok) throw new Error(reply.message);
  return reply;
}

let latestCheck = 0;

function clearVerdict() {
  say("verdict", "");
  byId("links").replaceChildren();
  byId("notes").replaceChildren();
  return ++latestCheck;
}

// A post may begin as a saved reply does, but then it has a manifest and no receipt.
function isPost(text) {
  const hasManifest = /\uFEFF[\uFE00-\uFE0F\u{E0100}-\u{E01EF}]/u.test(text);
  return !/^\s*([[{]|data:|event:)/.test(text) || (hasManifest && !text.includes('"receipt"'));
}

async function judge(text, body) {
  const verdict = await post("v1/verify?consume=false", isPost(text) ? JSON.stringify({ text }) : body);
  if (verdict.reason !== "expired") return verdict;
  return { ...(await post("v1/verify?at=issued", body)), hasExpired: true };
}

function headline({ valid, reason, detail, signer, checks, hasExpired, issued_at }) {
  if (!valid) return [`Not valid (${reason}): ${detail}`, "fail"];
  const date = new Date(issued_at * 1000).toJSON()?.replace(/T(\d+:\d+).*/, " at $1 UTC");
  const when = hasExpired ? ` as of its issue${date ? ` on ${date}` : ""} (it has since expired)` : "";
  if (checks.signer === "pass") return [`Valid${when}, signed by this node: ${signer}`, "pass"];
  return [`This node did not sign it. It is intact${when}, and signed by another key: ${signer}`, "other"];
}

// A bundle's bytes go as they are: parsing them here could hide a duplicate key or round a number.
async function check(text, body = text) {
  const thisCheck = clearVerdict();
  const verdict = await judge(text, body).catch((error) => ({ error }));
  if (thisCheck !== latestCheck) return;
  if (verdict.error) return say("verdict", `Could not check it: ${verdict.error.message}`, "fail");
  say("verdict", ...headline(verdict));
  for (const [name, state] of Object.entries(verdict.checks)) {
    const row = byId("links").insertRow();
    row.dataset.link = name;
    row.append(element("td", STATES[state], state), element("td", name), element("td", CLAIMS.get(name) ?? "", "soft"));
  }
  byId("notes").append(...(verdict.notes ?? []).map((note) => element("li", note)));
}

async function checkFile(file) {
  if (!file) return;
  const bytes = new Uint8Array(await file.arrayBuffer());
  const text = new TextDecoder({ 0xff: "utf-16le", 0xfe: "utf-16be" }[bytes[0]]).decode(bytes);
  byId("bundle").value = text;
  await check(text, file);
}

async function generate() {
  const id = crypto.getRandomValues(new Uint32Array(4)).join("-");
  const request = {
    schema: "vin.action_request.v0",
    request_id: id,
    action_type: "generic",
    policy_id: "G0_GENERIC_V1",
    inputs: { prompt: byId("prompt").value },
  };
  const bundle = { request, ...(await post("v1/generate", JSON.stringify(request))) };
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
