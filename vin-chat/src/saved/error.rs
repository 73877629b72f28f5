//! Why a saved reply cannot be taken apart into what it shows and its bundle.

use vin_core::json::IntegerError;

/// A stream, or the bundle in a reply, that is not well-formed. The message includes its cause.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SplitError {
    /// The stream has no bundle, because the generation failed.
    #[error("the stream ends in an error, so it has no receipt")]
    Failed,
    /// The stream has no bundle, and does not say why.
    #[error(
        "the stream ends without its x_vin bundle; save it to its last event, and not through a \
         client's stream helper, which drops it"
    )]
    NoBundle,
    /// Two streams were saved as one.
    #[error("the stream carries a second bundle; save each to its own file")]
    SecondBundle,
    /// A Chat Completions stream has an event of another dialect.
    #[error("the stream mixes the events of two dialects")]
    MixedDialects,
    /// Clients would differ on which events count.
    #[error("not every event says that it is a chat.completion.chunk")]
    UnmarkedChunk,
    /// One chunk of a Chat Completions stream is at fault.
    #[error("event {number}: {cause}")]
    Chunk {
        /// Its place in the stream, from 1.
        number: usize,
        /// What is wrong with it.
        cause: ChunkError,
    },
    /// The bundle holds an integer that no commitment can cover.
    #[error(transparent)]
    Integer(#[from] IntegerError),
}

/// Why a chunk cannot be added to those before it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ChunkError {
    /// `choices` is neither empty nor one object.
    #[error("its choices are not a list of one")]
    Choices,
    /// A member of its choice has the wrong type, or is unknown.
    #[error("its choice is not as a node writes one")]
    MalformedChoice(#[source] serde_json::Error),
    /// Its choice has a `message`, or an index above 0.
    #[error("it has a whole message or a second answer")]
    SecondAnswer,
    /// It has a delta, after a chunk with a `finish_reason`.
    #[error("it goes on after the finish")]
    AfterFinish,
    /// An earlier chunk had a `finish_reason` too.
    #[error("it has a second finish_reason")]
    SecondFinish,
    /// A fragment of a tool call is out of order, or repeats the call's id or name.
    #[error("its tool call neither starts the next nor continues one")]
    ToolCall,
    /// This member, which a completion holds once, has changed.
    #[error("its {0:?} differs from an earlier event's")]
    Changed(String),
}
