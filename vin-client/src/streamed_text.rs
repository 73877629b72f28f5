//! What has been shown of a stream, which the signed answer must then bear out.

use vin_chat::Message;
use vin_core::Output;

use crate::transport::Piece;

/// What the watcher has shown.
#[derive(Default)]
pub(crate) struct StreamedText {
    pub(crate) text: String,
    pub(crate) reasoning: String,
    /// Whether its stream broke off, so that the reply may come from another generation.
    pub(crate) is_broken: bool,
}

impl StreamedText {
    pub(crate) fn is_empty(&self) -> bool {
        self.text.is_empty() && self.reasoning.is_empty()
    }

    /// Whether each part that was shown is the whole of the signed one.
    pub(crate) fn agrees_with(&self, output: &Output) -> bool {
        (self.text.is_empty() || self.text == output.clean_text)
            && (self.reasoning.is_empty() || self.reasoning == Message::of_output(output).reasoning)
    }

    /// What a broken stream still owes of this message, if the message goes on from it.
    pub(crate) fn rest<'a>(&self, signed: &'a Message) -> Option<[Piece<'a>; 2]> {
        Some([
            Piece::Reasoning(signed.reasoning.strip_prefix(&self.reasoning)?),
            Piece::Text(signed.content.strip_prefix(&self.text)?),
        ])
    }
}
