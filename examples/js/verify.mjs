// An independent verifier of VIN bundles and Proof-of-Swarm scores. It needs only Node.js.
//
//   node verify.mjs FILE [--node-key=KEY] [--at=UNIX|issued]     exits 0 (valid), 1 (invalid) or 2 (could not read it)
//
// It checks the receipt, the provenance and the payment commitment. It knows no policies, so it refuses a stripped
// text, and it leaves the prompt, the manifest, co/core records and attestation to `vin verify`.
import { createHash, createPublicKey, verify as verifyEd25519 } from "node:crypto";
import { existsSync, readFileSync, realpathSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";

const NAMES = ["request_id", "action_type", "policy_id"];
const HASHES = ["inputs_commitment", "constraints_commitment", "llm_commitment", "output_clean_hash", "output_transport_hash"];
const PARTS = { attestation: ["type", "report_hash", "measurement"], payment: ["type", "payment_ref", "payment_commitment"] };
const CLOCK_SKEW = 60;

/** Thrown for a document that is not valid. Its message is the reason code. */
export class Invalid extends Error {}

function need(holds, reason) {
  if (!holds) throw new Invalid(reason);
}

const isObject = (value) => value !== null && typeof value === "object" && !Array.isArray(value);
const pick = (object, keys) => Object.fromEntries(Object.entries(object).filter(([key]) => keys.includes(key)));
const sha256 = (text) => createHash("sha256").update(text).digest("hex");
const commitment = (value) => sha256(canonical(value));

// RFC 8785 is JavaScript's own JSON with the keys in UTF-16 order.
function canonical(value) {
  if (Array.isArray(value)) return `[${value.map(canonical)}]`;
  if (!isObject(value)) return JSON.stringify(value);
  return `{${Object.keys(value).sort().map((key) => `${JSON.stringify(key)}:${canonical(value[key])}`)}}`;
}

/** JSON.parse, refusing what it would silently change: a repeated key, a long integer, an infinity, half a character. */
export function parse(text) {
  let keys = -1;
  const document = JSON.parse(text, function (key, value) {
    if (!Array.isArray(this)) keys += 1;
    need(key.isWellFormed() && (typeof value !== "string" || value.isWellFormed()), "schema_invalid");
    need(typeof value !== "number" || Number.isFinite(value), "schema_invalid");
    return value;
  });
  for (const [token] of text.matchAll(/"[^"\\]*(?:\\.[^"\\]*)*"|:|-?\d[\d.eE+-]*/g)) {
    if (token === ":") keys -= 1;
    need(!/^-?\d{16,}$/.test(token) || String(Number(token)) === token, "schema_invalid");
  }
  need(keys === 0, "schema_invalid");
  return document;
}

function decode(text, length) {
  const bytes = Buffer.from(typeof text === "string" ? text : "", "base64url");
  need(bytes.length === length && bytes.toString("base64url") === text, "schema_invalid");
  return bytes;
}

function signs(key, signature, value) {
  const jwk = { kty: "OKP", crv: "Ed25519", x: decode(key, 32).toString("base64url") };
  return verifyEd25519(null, Buffer.from(canonical(value)), createPublicKey({ key: jwk, format: "jwk" }), decode(signature, 64));
}

const isSignedBy = (key, { sig, ...signed }) => signs(key, sig, signed);

function payloadOf(receipt) {
  const payload = pick(receipt, ["node_pubkey", ...NAMES, ...HASHES, "iat", "exp", "nonce", ...Object.keys(PARTS)]);
  for (const [part, keys] of Object.entries(PARTS)) {
    if (isObject(payload[part])) payload[part] = pick(payload[part], keys);
  }
  return { schema: "vin.receipt_payload.v0", ...payload };
}

function verifyBundle({ request, output, receipt, proof_bundle: proofs }, at) {
  need(request?.schema === "vin.action_request.v0" && request.inputs !== undefined, "schema_invalid");
  need(isObject(request.constraints ?? {}) && isObject(request.llm ?? {}), "schema_invalid");
  need(output?.schema === "vin.output.v0" && receipt?.schema === "vin.receipt.v0", "schema_invalid");
  const texts = [output.text, output.clean_text, ...[...NAMES, ...HASHES].map((key) => receipt[key])];
  need(texts.every((text) => typeof text === "string"), "schema_invalid");
  need(Number.isSafeInteger(receipt.iat) && Number.isSafeInteger(receipt.exp), "schema_invalid");
  decode(receipt.nonce, 16);

  need(at === "issued" || at <= receipt.exp, "expired");
  need(at === "issued" || receipt.iat <= at + CLOCK_SKEW, "not_yet_valid");
  need(NAMES.every((key) => request[key] === receipt[key]), "commitment_mismatch");
  const llm = pick(request.llm ?? {}, ["provider", "model_id", "params"]);
  for (const [name, value] of Object.entries({ inputs: request.inputs, constraints: request.constraints ?? {}, llm })) {
    need(commitment(value) === receipt[`${name}_commitment`], "commitment_mismatch");
  }
  need(sha256(output.clean_text) === receipt.output_clean_hash, "output_hash_mismatch");
  need(sha256(output.text) === receipt.output_transport_hash, "output_hash_mismatch");
  const payload = payloadOf(receipt);
  need(signs(receipt.node_pubkey, receipt.sig, payload), "signature_invalid");

  const { provenance, payment } = proofs ?? {};
  if (provenance != null) {
    need(provenance.schema === "vin.provenance.v0" && provenance.receipt_hash === commitment(payload), "provenance_invalid");
    need(isSignedBy(receipt.node_pubkey, provenance), "provenance_invalid");
  }
  if (payment != null) {
    need(commitment(payment) === receipt.payment?.payment_commitment, "payment_mismatch");
    need((payment.transaction ?? receipt.payment.payment_ref) === receipt.payment.payment_ref, "payment_mismatch");
  }
  return receipt.node_pubkey;
}

function verifyScore(score, at) {
  need(Number.isSafeInteger(score.valid_until), "schema_invalid");
  need(at === "issued" || at <= score.valid_until, "expired");
  need(isSignedBy(score.orchestrator_pubkey, score), "signature_invalid");
  return score.orchestrator_pubkey;
}

/** The key that signed a bundle or a score. Anyone can sign, so give the `nodeKey` that you expect. */
export function verify(document, { nodeKey, at = Math.floor(Date.now() / 1000) } = {}) {
  need(isObject(document), "schema_invalid");
  const signer = document.schema === "posw.score.v0" ? verifyScore(document, at) : verifyBundle(document, at);
  need(nodeKey === undefined || signer === nodeKey, "signer_mismatch");
  return signer;
}

function main() {
  const options = { "node-key": { type: "string" }, at: { type: "string" } };
  const { values: { "node-key": nodeKey, at }, positionals: files } = parseArgs({ options, allowPositionals: true });
  if (files.length !== 1 || !/^(\d+|issued)$/.test(at ?? "issued")) {
    throw new Error("usage: node verify.mjs FILE [--node-key=KEY] [--at=UNIX|issued]");
  }
  const text = new TextDecoder("utf-8", { fatal: true }).decode(readFileSync(files[0] === "-" ? 0 : files[0]));
  return verify(parse(text), { nodeKey, at: /^\d+$/.test(at) ? Number(at) : at });
}

if (existsSync(process.argv[1]) && realpathSync(process.argv[1]) === fileURLToPath(import.meta.url)) {
  try {
    console.log(JSON.stringify({ valid: true, signer: main() }));
  } catch (error) {
    if (error instanceof Invalid) console.log(JSON.stringify({ valid: false, reason: error.message }));
    else console.error(`error: ${error.message}`);
    process.exitCode = error instanceof Invalid ? 1 : 2;
  }
}
