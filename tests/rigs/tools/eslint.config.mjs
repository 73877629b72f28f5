import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["**/node_modules/", "**/.venv/", "target/"] },
  js.configs.recommended,
  { files: ["**/*.mjs"], languageOptions: { globals: globals.node } },
  // Scripts of the served pages, and the tests that run code inside a page.
  { files: ["**/*.js", "tests/rigs/tools/*.mjs"], languageOptions: { globals: globals.browser } },
];
