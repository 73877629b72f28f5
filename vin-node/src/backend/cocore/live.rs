//! Passing a provider's words on before its records are there.

use futures::channel::mpsc::UnboundedSender;
use vin_chat::upstream::Splitter;
use vin_chat::{Delta, Message};
use vin_cocore::Piece;

use crate::backend::contract::Event;
use crate::backend::error::BackendError;

pub(super) type Sender = UnboundedSender<Result<Event, BackendError>>;

pub(super) struct Relay<'a> {
    sender: &'a Sender,
    splitter: Splitter,
    shown: Message,
}

impl<'a> Relay<'a> {
    pub(super) fn new(sender: &'a Sender) -> Self {
        Self { sender, splitter: Splitter::default(), shown: Message::default() }
    }

    pub(super) fn show(&mut self, piece: Piece<'_>) {
        let mut deltas = Vec::new();
        match piece {
            Piece::Text(text) => self.splitter.text(text, &mut deltas),
            Piece::Reasoning(text) => self.splitter.reasoning(text, &mut deltas),
            _ => {}
        }
        self.send(deltas);
    }

    /// The node signs what it has shown, so that must be the message that a verifier makes of the records.
    pub(super) fn end(mut self, verified: &Message) -> Result<(), BackendError> {
        let mut deltas = Vec::new();
        std::mem::take(&mut self.splitter).end(&mut deltas);
        self.send(deltas);
        let differs = "the co/core provider's words did not come in the order that it signed";
        (self.shown == *verified).then_some(()).ok_or_else(|| BackendError::failed(differs))
    }

    fn send(&mut self, deltas: Vec<Delta>) {
        deltas.iter().for_each(|delta| self.shown.push(delta));
        let _reader_left = self.sender.unbounded_send(Ok(Event::Written(deltas)));
    }
}
