// The rig's contracts. Compiling takes longer than all the rest of a start, so the result is cached.
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

const path = (name) => fileURLToPath(new URL(name, import.meta.url));

const SOURCES = ["Doubles.sol", "Metered.sol", "Registry.sol"];

export async function contracts() {
  const input = JSON.stringify({
    language: "Solidity",
    sources: Object.fromEntries(SOURCES.map((name) => [name, { content: readFileSync(path(name), "utf8") }])),
    settings: {
      viaIR: true, optimizer: { enabled: true }, evmVersion: "cancun",
      outputSelection: { "*": { "*": ["abi", "evm.deployedBytecode.object"] } },
    },
  });
  const cache = path(`node_modules/.cache/${createHash("sha256").update(input).digest("hex")}.json`);
  if (!existsSync(cache)) {
    const compiled = JSON.parse((await import("solc")).default.compile(input));
    if (!compiled.contracts) throw new Error(JSON.stringify(compiled.errors));
    mkdirSync(path("node_modules/.cache"), { recursive: true });
    writeFileSync(`${cache}.${process.pid}`, JSON.stringify(Object.assign({}, ...Object.values(compiled.contracts))));
    renameSync(`${cache}.${process.pid}`, cache);
  }
  return JSON.parse(readFileSync(cache, "utf8"));
}
