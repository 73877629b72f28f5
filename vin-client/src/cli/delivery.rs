//! What `vin generate` and `vin resume` share: the client, and handing its outcome to the user.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow};
use vin_chat::Message;
use vin_x402::SelectError;

use super::destination::Destination;
use super::judging::JudgingFlags;
use super::output::{self, remark};
use super::verdict;
use crate::progress::price;
use crate::transport::{Transport, TransportError};
use crate::{Client, Error, Generation, Journal, Rejected, Unfinished};

pub(super) const EXIT_CODES: &str = "Exit code: 0 verified and saved, 1 the reply is invalid, 2 another error, \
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
    /// Where unfinished payments are kept [default: ~/.local/state/vin on Linux]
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
    /// Say nothing on standard error unless something fails
    #[arg(long, short)]
    quiet: bool,
    /// How long to keep trying, and in a stream how long to wait for the next word
    #[arg(long, value_name = "TIME", default_value = "3m", value_parser = vin_support::cli::duration)]
    wait: Duration,
    /// Ask the node to leave its attestation report out of the bundle
    #[arg(long)]
    omit_attestation: bool,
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
        Ok(if self.quiet { client } else { client.on_progress(|step| remark(&step.to_string())) })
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
            Err(Error::Unfinished(unfinished)) => Ok(postpone(&unfinished)),
            Err(error) => Err(match way_out(&error) {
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
            remark(&verdict::summary(generation.verdict()));
            verdict::provenance(bundle, generation.verdict()).iter().for_each(|line| remark(line));
            if let Some(paid) = settlement {
                remark(&format!(
                    "paid {} in the transaction {}",
                    price(&paid.transfer),
                    paid.transaction
                ));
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
    remark(&verdict::render(verdict, &[]));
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

fn postpone(unfinished: &Unfinished) -> u8 {
    let Unfinished { id, cause, replaceable_at } = unfinished;
    output::error(unfinished);
    let again = format!("run the same command again, or `vin resume {id}`");
    let refusal = if let Error::Refused(refusal) = cause { Some(refusal) } else { None };
    let advice = refusal.and_then(|refusal| match refusal.status {
        409 => Some(
            "sending it again cannot help. For a new purchase, run the command with a --request-id that you have not \
             used; without that flag, first give this payment up"
                .to_owned(),
        ),
        402 => Some(format!("the node reports that it charged nothing. Put right what it names, then {again}")),
        _ if refusal.is_generation_failed() => Some(format!(
            "the node reports that it charged nothing. To retry on the same authorization, {again}; \
             if it fails alike, change the request or tell the node's operator"
        )),
        400..=407 | 410..=428 => Some(format!("it will be refused alike until that is put right; then {again}")),
        _ => None,
    });
    let Some(advice) = advice else {
        remark(&format!("{again}: it sends the same authorization and signs no other"));
        return UNFINISHED;
    };
    remark(&advice);
    let state = match replaceable_at.saturating_sub(vin_support::now()) {
        0 => "the authorization has expired".to_owned(),
        left => format!(
            "the node could still settle the authorization for up to {left} s, so it is kept"
        ),
    };
    remark(&format!("{state}; `vin pending --forget {id}` gives it up"));
    UNFINISHED
}

fn is_silence(cause: &str) -> bool {
    ["Connection refused", "actively refused", "in time"].iter().any(|words| cause.contains(words))
}

fn way_out(error: &Error) -> Option<&'static str> {
    use crate::JournalError::{Io, NoFolder, Unknown, Unreadable};
    Some(match error {
        Error::NoPayer(_) => "set VIN_PAYER_KEY to the hex key of an account that holds USDC",
        Error::Offer(SelectError::TooExpensive { .. }) => {
            "nothing was signed; --max-price raises the limit"
        }
        Error::Offer(SelectError::NotAllowed(_)) => {
            "nothing was signed; see --pay-network and --pay-token"
        }
        Error::Transport(TransportError::TimedOut) => "nothing was paid; --wait gives it longer",
        // Any other cause, such as a certificate or the wrong scheme, means that something did answer.
        Error::Transport(TransportError::Unreachable(cause)) if is_silence(cause) => {
            "check the URL, and that the node is running"
        }
        Error::Refused(refusal)
            if refusal.status == 404 && !refusal.message.contains("leave /v1") =>
        {
            "give the node's base URL, without /v1"
        }
        Error::Journal(Io { .. } | NoFolder) => "name another folder with --state-dir",
        Error::Journal(Unreadable { .. }) => {
            "nothing was signed; `vin pending --forget ID` gives that payment up"
        }
        Error::Journal(Unknown(_)) => "`vin pending` lists them",
        _ => return None,
    })
}
