//! One round, from the node list to a signed score in the history.

mod connection;
mod dialer;
mod exchange;
mod recorder;
mod runner;
mod terms;
mod trials;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use tokio_util::sync::CancellationToken;
use vin_buyer::discovery::{Guard, Listed};
use vin_core::posw::Score;
use vin_core::{Digest, SecretKey};
use vin_reference::{Spec, prompts};

use self::dialer::{Dialer, bounded_concurrency};
use self::recorder::EvidenceRecorder;
use self::runner::RoundRunner;
use self::trials::TIMEOUTS_FOR_SCORING;
use crate::challenge::{Grader, Seed};
use crate::evidence::EvidenceWriter;
use crate::folder::{Folder, REPORT, RESULTS, ROUND, SCORE};
use crate::history::History;
use crate::judge::Judge;
use crate::model_check::Referenced;
use crate::money::{PaymentConfig, RoundWallet};
use crate::nodes::Roster;
use crate::plan::{CLOCK_SKEW, Plan, RoundTemplate};
use crate::rules::{Attestation, FORMAT, Rules};
use crate::summary::Summary;
use crate::{references, report};

/// The longest that a round lasts, in seconds, unless its file says otherwise.
const LONGEST_ROUND: u64 = 6 * 3_600;

pub(crate) struct Orchestrator {
    pub(crate) key: SecretKey,
    pub(crate) history: History,
    pub(crate) payments: PaymentConfig,
    pub(crate) attestation: Attestation,
    /// For every connection to a discovered node.
    pub(crate) guard: Guard,
    pub(crate) timeout: Duration,
    pub(crate) concurrency: usize,
    pub(crate) burst: Option<u16>,
    pub(crate) references: Vec<Spec>,
    pub(crate) valid_for: Duration,
}

pub(crate) struct Finished {
    pub(crate) folder: Folder,
    pub(crate) score: Score,
    pub(crate) summary: Summary,
}

impl Orchestrator {
    /// Blocks for the whole round, on a runtime of its own so that no other work delays its clock.
    ///
    /// After `stop`, calls in flight are finished. The round is then kept only if it paid for something.
    pub(crate) fn round(
        &self,
        Roster { nodes, claims }: Roster,
        template: RoundTemplate,
        progress: &ProgressBar,
        stop: &CancellationToken,
    ) -> Result<Option<Finished>> {
        let (seed, concurrency) = (Seed::random()?, bounded_concurrency(self.concurrency));
        let burst = self.burst.map_or(1, usize::from);
        ensure!(
            bounded_concurrency(burst) == burst,
            "--burst {burst} needs more open files; lower it or raise `ulimit -n`"
        );
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let mut references =
            runtime.block_on(references::available(&self.references, self.timeout));
        let referenced = references.iter().map(|it| it.referenced.clone()).collect();
        let unfinished = self.history.begin()?;
        let plan = self.plan(nodes, template, seed, referenced, &unfinished.name)?;
        unfinished.folder.write(ROUND, &pretty(&plan.round)?)?;

        let verifier = self.attestation.verifier()?;
        let judge = Judge { plan, seed, verifier, keeps_claims: !references.is_empty() };
        let evidence = EvidenceWriter::new(unfinished.evidence.try_clone()?);
        let recorder = Arc::new(EvidenceRecorder::new(judge, evidence));
        let plan = &recorder.judge.plan;
        let outcome = runtime.block_on(async {
            let wallet = RoundWallet::open(self.payments.clone(), plan.round.round_id()).await?;
            let dialer = Dialer::new(plan, claims, self.guard, stop.clone())?;
            let runner = RoundRunner { recorder: &recorder, dialer, wallet, progress, concurrency };
            runner.run(&mut references).await
        });
        // A name lookup that hangs cannot be cancelled.
        runtime.shutdown_background();
        let (groups, evidence) = outcome?;

        let summary = Summary::of(plan, groups, &evidence)?;
        let spending = summary.figures.spending;
        if stop.is_cancelled() && spending.spent.units() == 0 && spending.at_risk.units() == 0 {
            std::fs::remove_dir_all(&unfinished.folder.0)?;
            return Ok(None);
        }
        let score = self.sign(plan, &summary, &unfinished.folder)?;
        Ok(Some(Finished { folder: self.history.complete(unfinished)?, score, summary }))
    }

    fn plan(
        &self,
        nodes: Vec<Listed>,
        template: RoundTemplate,
        seed: Seed,
        references: Vec<Referenced>,
        name: &str,
    ) -> Result<Plan> {
        // Time for every call to run into its timeout, twice with its quote, even if the nodes have to take turns.
        let (count, each) = (nodes.len() as u64, self.timeout.as_secs() + 1);
        let for_references =
            references.len() as u64 * (prompts::ANSWERS as u64 + u64::from(TIMEOUTS_FOR_SCORING));
        let seconds_for = |tasks: u64| {
            let tasks = tasks + self.burst.map_or(0, u64::from) + for_references;
            (count * (2 * tasks + 2)).saturating_mul(each).min(LONGEST_ROUND) + CLOCK_SKEW
        };
        let rules = Rules {
            format: FORMAT,
            grader: Grader::V2,
            seed_commitment: seed.commitment(),
            timeout_ms: self.timeout.as_millis().try_into()?,
            burst: self.burst,
            references,
            attestation: self.attestation.clone(),
            money: self.payments.terms(),
            nodes,
        };
        Plan::new(template, &rules, name, seconds_for)
    }

    fn sign(&self, plan: &Plan, summary: &Summary, folder: &Folder) -> Result<Score> {
        let report = report::render(plan, summary, self.key.public(), &self.history.rounds()?)?;
        let mut members: serde_json::Map<_, _> =
            serde_json::from_value(serde_json::to_value(&summary.figures)?)?;
        members.insert("report_hash".to_owned(), Digest::of(&report).into());
        members.insert(
            "valid_until".to_owned(),
            (vin_support::now() + self.valid_for.as_secs()).into(),
        );
        let score = Score::sign(members, &self.key)?;
        folder.write(RESULTS, &summary.results_file()?)?;
        folder.write(REPORT, &report)?;
        folder.write(SCORE, &pretty(&score)?)?;
        Ok(score)
    }
}

fn pretty(value: &impl serde::Serialize) -> Result<String> {
    Ok(serde_json::to_string_pretty(value)? + "\n")
}
