//! What a provider's agent sends in place of an answer, and keeping that from a live reader.

const MARK: &str = "[cocore provider]";

/// Whether a text is a refusal or an engine error that a provider's agent sent as the answer.
pub(crate) fn is_provider_notice(text: &str) -> bool {
    text.trim_start().starts_with(MARK)
}

/// Whether it is the refusal of a machine that runs one job and has queued another.
pub(super) fn is_engine_busy(text: &str) -> bool {
    let notice = text.trim_start().strip_prefix(MARK);
    notice.is_some_and(|notice| notice.trim_start().starts_with("engine-busy"))
}

/// A text that grows, and whose start is held back until it is known to be no notice.
#[derive(Default)]
pub(super) struct ScreenedText {
    pub(super) text: String,
    /// How many of its first bytes are known to be blank, so that they are not scanned again.
    blank: usize,
    is_cleared: bool,
}

impl ScreenedText {
    /// Adds to the text, and gives what may now be shown.
    pub(super) fn push(&mut self, more: &str) -> Option<&str> {
        let shown = if self.is_cleared { self.text.len() } else { 0 };
        self.text.push_str(more);
        if !self.is_cleared {
            let start = self.text.get(self.blank..)?.trim_start();
            self.blank = self.text.len() - start.len();
            self.is_cleared = !MARK.starts_with(start) && !start.starts_with(MARK);
        }
        self.text.get(shown..).filter(|new| self.is_cleared && !new.is_empty())
    }

    /// What is still held back.
    pub(super) fn held(&self) -> Option<&str> {
        Some(self.text.as_str()).filter(|text| !self.is_cleared && !text.is_empty())
    }
}
