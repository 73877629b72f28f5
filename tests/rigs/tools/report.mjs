// Opens the orchestrator's report at each URL given, on a desktop and on a phone. tests/tests/swarm/serving.rs makes the round.
import assert from "node:assert/strict";
import { launch } from "./browser.mjs";

const SCREENS = { desktop: { width: 1280, height: 876 }, phone: { width: 360, height: 740 } };

const browser = await launch();
try {
  for (const url of process.argv.slice(2)) {
    for (const [name, viewport] of Object.entries(SCREENS)) {
      // The page's own policy would hide a failure to escape.
      const page = await browser.newPage({ viewport, bypassCSP: true });
      const fetched = [];
      page.on("request", (request) => fetched.push(request.url()));
      await page.goto(url);

      assert.equal(fetched.length, 1, `the page is not self-contained: ${fetched}`);
      assert.equal(await page.evaluate(() => window.pwned), undefined);
      assert.equal(await page.locator("script, img").count(), 0);
      const ranking = await page.locator("#ranking").innerText();
      for (const text of ["<script>window.pwned=1</script>", "{{7*7}}", "repeated the question", "forged_signature"]) {
        assert.ok(ranking.includes(text), `${name}: the ranking lacks ${text}`);
      }
      assert.match(await page.locator("#ranking tbody tr").first().innerText(), /^1\s[^]*67\.6%[^]*8 \/ 8/);
      assert.match(await page.locator("#untested").innerText(), /it asks 1000/);

      const heights = await page.locator("#latency i").evaluateAll((bars) => bars.map((bar) => bar.offsetHeight));
      assert.ok(Math.max(...heights) > 80, `${name}: the latency plot is flat`);
      assert.equal(await page.locator("#trend .confidence[points]").evaluate((line) => line.points.length), 5);
      assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `${name}: it scrolls sideways`);

      if (process.env.VIN_SCREENSHOTS) {
        await page.screenshot({ path: `${process.env.VIN_SCREENSHOTS}/leaderboard-${name}.png` });
        await page.screenshot({ path: `${process.env.VIN_SCREENSHOTS}/leaderboard-${name}-whole.png`, fullPage: true });
      }
      await page.close();
    }
  }
} finally {
  await browser.close();
}
