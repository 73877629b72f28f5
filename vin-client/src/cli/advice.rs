//! What to do after a purchase has failed. A rerun is suggested only where one can succeed.

use vin_buyer::channels::ChannelError;
use vin_x402::SelectError;

use crate::transport::{Refusal, TransportError};
use crate::{Error, Unfinished};

/// For a purchase whose authorization is out.
pub(super) fn after(Unfinished { id, cause, replaceable_at }: &Unfinished, now: u64) -> String {
    let again = format!("run the same command again, or `vin resume {id}`");
    let advice = match cause {
        Error::Refused(refusal) => after_refusal(refusal, &again),
        Error::Transport(TransportError::TooLarge(_)) => {
            Some("the node will send the same reply each time; tell its operator".to_owned())
        }
        Error::WrongNode { .. } => Some(format!(
            "the node that was paid no longer answers there. Once it is back, {again}; if it is an \
             enclave with a new key at each start, add --trust FILE --require attestation"
        )),
        Error::Unattested(_) | Error::Unencrypted(_) => Some(format!(
            "this is refused alike until the node or your flags change; `vin resume {id}` asks \
             only what the purchase began with"
        )),
        Error::NoTrust => Some(format!(
            "the node must be verified again before it is sent the prompt: run `vin resume {id} --trust FILE`"
        )),
        _ => None,
    };
    let Some(advice) = advice else {
        return format!("{again}: it sends the same authorization and signs no other");
    };
    let state = match replaceable_at.saturating_sub(now) {
        0 => "the authorization has expired".to_owned(),
        left => {
            format!(
                "the node could still settle the authorization for up to {left} s, if clocks differ, so it is kept"
            )
        }
    };
    format!("{advice}\n{state}; `vin pending --forget {id}` gives it up")
}

fn after_refusal(refusal: &Refusal, again: &str) -> Option<String> {
    const UNCHARGED: &str = "the node reports that it charged nothing";
    Some(match refusal.status {
        409 if refusal.code == "written_off" => {
            "sending it again cannot help. Keep it until any refund is settled: \
             `vin pending --json` shows the transfer to look for"
                .to_owned()
        }
        409 => "sending it again cannot help. For a new purchase, run the command with a \
                --request-id that you have not used; without that flag, first give this payment up"
            .to_owned(),
        402 if refusal.lacks_approval() => {
            format!(
                "{UNCHARGED}. Run `vin generate` again with --rpc-url, so that it can sign the approval"
            )
        }
        402 if refusal.is_curable() => {
            format!("{UNCHARGED}. Put right what it names, then {again}")
        }
        402 => {
            // A node that does not state its minimum can refuse a new authorization so.
            let is_of_time = refusal.code == "invalid_exact_evm_payload_authorization_valid_before";
            let more = if is_of_time { "; if that fails alike, raise --pay-validity" } else { "" };
            format!(
                "{UNCHARGED}, and will not take this authorization. To sign a new one, first give \
                 this payment up{more}"
            )
        }
        _ if refusal.is_generation_failed() => format!(
            "{UNCHARGED}. To retry on the same authorization, {again}; if it fails alike, change \
             the request or tell the node's operator"
        ),
        400 | 413 | 422 => "the node will not take this request as it is; change it".to_owned(),
        401..=407 | 410..=428 => {
            format!("it will be refused alike until that is put right; then {again}")
        }
        _ => return None,
    })
}

/// For a purchase that has no authorization out.
pub(super) fn way_out(error: &Error) -> Option<String> {
    use crate::JournalError::{Io, NoFolder, Unknown, Unreadable};
    let advice = match error {
        Error::NoPayer(_) => "set VIN_PAYER_KEY to the hex key of an account that holds USDC",
        Error::Offer(SelectError::TooExpensive { .. }) => {
            "nothing was signed; --max-price raises the limit"
        }
        Error::OverBudget { .. } => {
            "nothing was paid; `vin spending` has the sums, and --daily-budget raises the limit"
        }
        Error::Offer(SelectError::NotAllowed(_)) => {
            "nothing was signed; see --pay-scheme, --pay-network and --pay-token"
        }
        Error::Channel(ChannelError::OverCap { .. }) => {
            "nothing was signed; `vin channels refund` frees deposits, and --max-deposit raises the limit"
        }
        Error::Channel(ChannelError::Disputed { .. }) => {
            "a payment that was given up can cause this. `vin channels refund` asks for the rest of \
             that channel, and the next call opens a new one"
        }
        Error::Transport(TransportError::TimedOut) => "nothing was paid; --wait gives it longer",
        Error::Transport(error) if error.is_silence() => {
            "check the URL, and that the node is running"
        }
        Error::Refused(refusal) if refusal.status == 404 => {
            "check the URL: a node answers at URL/health"
        }
        Error::Journal(Io { .. } | NoFolder) => "name another folder with --state-dir",
        Error::Journal(Unreadable { .. }) => {
            "nothing was signed; `vin pending --forget ID` gives that payment up"
        }
        Error::Journal(Unknown(_)) => "`vin pending` lists them",
        Error::TooBrief { needed, .. } => {
            let minutes = needed.as_secs() / 60 + 3;
            return Some(format!("nothing was signed; --pay-validity {minutes}m allows it"));
        }
        _ => return None,
    };
    Some(advice.to_owned())
}
