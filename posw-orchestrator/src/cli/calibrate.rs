//! `calibrate`: how a reference judges a second server that is known to be honest.

use anyhow::{Context, Result, bail, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};
use vin_cli_support::output;
use vin_core::Check;
use vin_reference::{
    DEFAULT_MARGIN, Judgement, Measurement, Reference, SecondServer, Spec, prompts,
};

use crate::references::PATIENCE;

const AT_ONCE: usize = 4;
/// How far above the worst honest audit the limit should lie.
const HEADROOM: f64 = 2.0;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Another honest server of the same model, best on other hardware or with other settings
    #[arg(value_name = "URL", value_parser = Spec::root)]
    second: url::Url,
    /// The reference to calibrate
    #[arg(long, value_name = "[MODEL=]URL")]
    reference: Spec,
    /// How many audits to make, each of as many answers as a round asks of a node
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..))]
    audits: u16,
    /// Above 0 it tests bought answers that were sampled, and the second server must be llama.cpp
    #[arg(long, value_name = "T", default_value_t = 0.0)]
    temperature: f64,
}

pub(super) async fn run(args: Args) -> Result<()> {
    let Args { second, reference: spec, audits, temperature } = args;
    ensure!((0.0..=1.0).contains(&temperature), "--temperature must be from 0 to 1");
    ensure!(spec.server.is_some(), "--reference local is exact, and needs no calibration");
    ensure!(spec.server.as_ref() != Some(&second), "give a second server, not the reference");
    let reference = Reference::open(&spec, PATIENCE).await.context("--reference")?;
    let second = SecondServer::connect(second, &reference.model().await?, PATIENCE).await;
    let second = second.context("the second server")?;
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} answers, {eta} left")?;
    let progress = ProgressBar::new(u64::from(audits) * prompts::ANSWERS as u64).with_style(style);

    let mut made = Vec::new();
    for number in 1..=audits {
        let answers = stream::repeat_with(|| second.answer(temperature)).take(prompts::ANSWERS);
        let claims: Vec<_> =
            answers.buffered(AT_ONCE).try_collect().await.context("the second server")?;
        let measured = reference.measure(&claims, || progress.inc(1)).await;
        let judged = reference.judge(&measured);
        if reference.outage().is_some() || judged.margin.is_none() {
            bail!("{}", reference.outage().unwrap_or(&judged.together.detail));
        }
        progress
            .suspend(|| output::line(&format!("audit {number}: {}", judged.together.detail)))?;
        made.push(measured);
    }
    progress.finish_and_clear();
    output::line(&summary(&made, spec.margin))
}

fn summary(audits: &[Vec<Measurement>], limit: f64) -> String {
    let judged: Vec<_> = audits.iter().map(|it| Judgement::of(it, limit)).collect();
    let count = |check| judged.iter().filter(|it| it.together.check == check).count();
    let [passed, unchecked, failed] = [Check::Pass, Check::NotChecked, Check::Fail].map(count);
    let answers = audits.concat();
    let whole = Judgement::of(&answers, limit);
    let margins = || judged.iter().filter_map(|it| it.margin);
    let (best, worst) = (margins().fold(1.0, f64::min), margins().fold(0.0, f64::max));
    let worst_answer = answers.iter().filter_map(Measurement::margin_sum).fold(0.0, f64::max);
    let advised = ((worst * HEADROOM * 1e3).ceil() / 1e3).max(DEFAULT_MARGIN);
    let advice = match advised {
        _ if advised <= limit => format!("margin={limit} leaves room for this server"),
        ..0.1 => format!(
            "add ,margin={advised} to --reference; then calibrate against a cheaper copy, to see that it still fails"
        ),
        _ => "no limit is safe: these two servers differ as much as a cheaper copy does. Compare \
              their weights, chat templates and caches"
            .to_owned(),
    };
    format!(
        "\nanswers  {}, with {} tokens\n\
         margin   {:.4} in the mean; from {best:.4} to {worst:.4} in one audit; one answer's sum is at most {worst_answer:.1}\n\
         audits   {passed} match, {unchecked} not checked, {failed} do not match\n\
         advice   {advice}",
        answers.len(),
        whole.tokens,
        whole.margin.unwrap_or_default(),
    )
}
