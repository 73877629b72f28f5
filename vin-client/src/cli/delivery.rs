//! What `vin generate` and `vin resume` share: the client, and handing its outcome to the user.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow};
use vin_chat::Message;
use vin_cli_support::output::{self, BAD, remark};
use vin_summary::{price, signed_provenance};

use super::destination::Destination;
use super::judging::JudgingFlags;
use super::{advice, summary};
use crate::transport::Transport;
use crate::{Client, Error, Generation, Journal, Progress, Rejected};

pub(super) const EXIT_CODES: &str = "Exit code: 0 verified and saved, 1 the reply or the node's attestation is invalid, 2 another error, \
                                     3 a payment is unfinished (the message says what to do).";
const INVALID: u8 = 1;
pub(super) const FAILED: u8 = 2;
const UNFINISHED: u8 = 3;

/// Whether the user has seen the text already.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Text {
    Unseen,
    Streamed,
}

#[derive(clap::Args)]
pub(super) struct JournalFlags {
    /// Where payments, channels and the spending record are kept [default: ~/.local/state/vin on Linux]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(super) struct DeliveryFlags {
    /// Save the bundle here, keeping an earlier file as NAME.earlier.json; - prints it in place of the text
    /// [default: bundle.json, or bundle-N.json if that exists; to resume, the first run's --out]
    #[arg(long, value_name = "FILE")]
    pub(super) out: Option<PathBuf>,
    /// Print the text without its invisible manifest
    #[arg(long)]
    clean: bool,
    /// Say nothing on standard error unless something fails, or --trust meets an unattested node
    #[arg(long, short)]
    quiet: bool,
    /// How long to keep trying, and in a stream how long to wait for the next word
    #[arg(long, value_name = "TIME", default_value = "3m", value_parser = vin_support::cli::duration)]
    wait: Duration,
    /// Ask the node to leave its attestation report out of the bundle
    #[arg(long)]
    omit_attestation: bool,
    /// Encrypt the prompt and the answer to the node's key, or else send nothing
    #[arg(long)]
    encrypt: bool,
    #[command(flatten)]
    pub(super) journal: JournalFlags,
    #[command(flatten)]
    pub(super) judging: JudgingFlags,
}

impl JournalFlags {
    pub(super) fn open(&self) -> anyhow::Result<Journal> {
        self.state_dir
            .as_deref()
            .map_or_else(Journal::for_user, |dir| Ok(Journal::at(dir)))
            .context("--state-dir")
    }
}

impl DeliveryFlags {
    pub(super) fn client(&self) -> anyhow::Result<Client> {
        let needs_report = self.judging.require.iter().any(|name| name == "attestation");
        anyhow::ensure!(
            !(needs_report && self.omit_attestation),
            "--require attestation rules out --omit-attestation"
        );
        let mut client = Client::new()?
            .with_transport(Transport::new()?.omit_attestation(self.omit_attestation))
            .with_verifier(self.judging.verifier_for_purchase()?)
            .with_patience(self.wait);
        if let Some(dir) = &self.journal.state_dir {
            client = client.with_journal(Journal::at(dir));
        }
        client.needs_encryption = self.encrypt;
        let is_quiet = self.quiet;
        Ok(client.on_progress(move |step| match step {
            Progress::Unattested { .. } => remark(&format!("{BAD}warning: {step}{BAD:#}")),
            _ if is_quiet => {}
            _ => remark(&step.to_string()),
        }))
    }

    pub(super) fn note(&self, text: &str) {
        if !self.quiet {
            remark(&format!("note: {text}"));
        }
    }

    /// Saves and prints what an order came to, and gives the exit code.
    pub(super) fn deliver(
        &self,
        outcome: Result<Generation, Error>,
        to: &Destination,
        text: Text,
    ) -> anyhow::Result<u8> {
        match outcome {
            Ok(generation) => self.hand_over(generation, to, text),
            Err(Error::Rejected(rejected)) => Ok(reject(&rejected, to, text)),
            Err(Error::Unfinished(unfinished)) => {
                output::error(&*unfinished);
                remark(&advice::after(&unfinished, vin_support::now()));
                Ok(UNFINISHED)
            }
            Err(error @ Error::Unattested(_)) => {
                output::error(&error);
                remark("`vin tee verify URL --trust FILE` shows each check");
                Ok(INVALID)
            }
            Err(error) => Err(match advice::way_out(&error) {
                Some(hint) => anyhow!("{error}\n{hint}"),
                None => error.into(),
            }),
        }
    }

    /// The purchase leaves the journal last, so that whatever fails here is put right by running the command again.
    fn hand_over(
        &self,
        generation: Generation,
        to: &Destination,
        text: Text,
    ) -> anyhow::Result<u8> {
        let (bundle, settlement) = (generation.bundle(), generation.settlement());
        let on_kept = |aside: &Path| {
            if !self.quiet {
                remark(&format!("the earlier file of that name is kept as {}", aside.display()));
            }
        };
        let file = match to.save(bundle, on_kept) {
            Ok(file) => file,
            Err(error) if generation.is_in_journal() => {
                output::error(&error);
                remark(
                    "the bundle could not be saved, and the paid reply is kept; run this again with another --out",
                );
                return Ok(UNFINISHED);
            }
            Err(error) => return Err(error).context("cannot save the bundle"),
        };
        if !self.quiet {
            let verdict = generation.verdict();
            remark(&summary::in_brief(verdict, bundle));
            if let Some(stated) = signed_provenance(bundle, verdict) {
                remark(&summary::stated_model(&stated));
                summary::stated_cuts(&stated).for_each(remark);
            }
            if let Some(paid) = settlement {
                let how = match paid.voucher {
                    Some(voucher) => format!(" by voucher, on the channel {}", voucher.channel_id),
                    None if paid.transaction.is_zero() => String::new(),
                    None => format!(" in the transaction {}", paid.transaction),
                };
                remark(&format!("paid {}{how}", price(&paid.transfer)));
            }
            file.iter().for_each(|file| remark(&format!("saved {}", file.display())));
        }
        let message = Message::of_output(&bundle.output);
        if !self.quiet && (!message.tool_calls.is_empty() || !message.refusal.is_empty()) {
            remark("the answer holds a tool call or a refusal; it is in the bundle's output.text");
        }
        if file.is_some() && text == Text::Unseen {
            let is_clean = self.clean || !message.is_plain();
            let text = if is_clean { &bundle.output.clean_text } else { &bundle.output.text };
            output::piece(text).and_then(|()| output::exact(""))?;
        }
        generation.finish()?;
        Ok(0)
    }
}

fn reject(Rejected { bundle, verdict, pending }: &Rejected, to: &Destination, text: Text) -> u8 {
    let fate =
        if text == Text::Streamed { "do not use the text above" } else { "the text is withheld" };
    remark(&summary::in_full(verdict, Some(bundle), &[]));
    match to.save_rejected(bundle) {
        Ok(path) => {
            remark(&format!("{fate}; the reply is saved as evidence in {}", path.display()))
        }
        Err(error) => remark(&format!("{fate}, and the reply could not be saved: {error}")),
    }
    if let Some(id) = pending {
        remark(&format!(
            "running this again pays nothing; to buy another reply, first run `vin pending --forget {id}`"
        ));
    }
    INVALID
}
