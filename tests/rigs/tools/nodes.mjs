// Goes from the orchestrator's list of nodes to one node's page, and on to its former key's, on a desktop and on a phone.
// tests/tests/swarm/serving/uptime.rs makes the rounds.
import assert from "node:assert/strict";
import { launch } from "./browser.mjs";

const SCREENS = { desktop: { width: 1280, height: 876 }, phone: { width: 360, height: 740 } };
const [site, node] = process.argv.slice(2);

const browser = await launch();
try {
  for (const [screen, viewport] of Object.entries(SCREENS)) {
    // The page's own policy would hide a failure to escape.
    const page = await browser.newPage({ viewport, bypassCSP: true });
    const fetched = [];
    page.on("request", (request) => request.isNavigationRequest() || fetched.push(request.url()));
    const check = async (name, pattern) => {
      await page.waitForLoadState();
      assert.match(await page.locator("body").innerText(), pattern);
      assert.deepEqual(fetched, []);
      assert.equal(await page.locator("script, img").count(), 0);
      assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `${name}, ${screen}: it scrolls sideways`);
      if (process.env.VIN_SCREENSHOTS) await page.screenshot({ path: `${process.env.VIN_SCREENSHOTS}/${name}-${screen}.png`, fullPage: true });
    };

    await page.goto(`${site}/v1/rounds/latest/nodes`);
    await check("nodes", /3 up · 1 down · 1 untested/);
    await page.getByRole("link", { name: node, exact: true }).click();
    await check("node", /66\.66%[^]*60\.00%[^]*<script>window\.pwned=1<\/script>/);
    for (const [state, hours] of Object.entries({ up: 2, mixed: 1, down: 1 })) {
      const widths = await page.locator(`.hours .${state}`).evaluateAll((bars) => bars.map((bar) => bar.getBoundingClientRect().width));
      assert.equal(widths.filter((width) => width > 1).length, hours, state);
    }
    await page.locator("#key-changes a").first().click();
    await check("key", /That URL now goes by[^]*20\.00%[^]*answered under another key/);
    await page.locator("#rounds a").first().click();
    await check("report", /Proof-of-Swarm leaderboard/);
    await page.close();
  }
} finally {
  await browser.close();
}
