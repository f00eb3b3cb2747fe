//! Models of the hypervisors. Each names the source that it follows, and is stricter than that: it
//! panics at a call that is out of order, misaligned, or for a page in the wrong state, even where
//! the real one would only answer with an error.

pub mod gunyah;
pub mod pkvm;
