//! The payment gate as a library, over a real store and the facilitator double: one promise or fault a test.

mod closing;
mod pausing;
mod recovery;
mod refusals;
mod selling;
mod settling;
mod shop;
mod unnamed;
