//! The one rule for dangers. Whatever would leak, lose data or give a result that nobody asked for
//! is refused, unless the user has allowed its code. All else that is worth saying is a warning.

use std::fmt;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::{Code, NOTABLE, note};

/// Something that a command has found, and its user should know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Concern {
    pub code: Code,
    /// What is the matter, and what to do about it.
    pub message: String,
}

/// The concerns of one piece of work. Nothing is printed until they are raised or reported.
#[derive(Default)]
#[must_use]
pub struct Concerns {
    warnings: Vec<Concern>,
    dangers: Vec<Concern>,
}

/// The dangers that have stopped a command. It is displayed as the first of them.
#[derive(Debug)]
pub struct Refusal {
    pub first: Concern,
    pub others: Vec<Concern>,
}

struct State {
    allowed: Vec<Code>,
    only_describes: bool,
    warned: Vec<Concern>,
}

static STATE: Mutex<State> =
    Mutex::new(State { allowed: Vec::new(), only_describes: false, warned: Vec::new() });

fn state() -> MutexGuard<'static, State> {
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Lifts the refusals with this code. Each is a warning instead.
pub fn allow(code: Code) {
    state().allowed.push(code);
}

pub fn is_allowed(code: Code) -> bool {
    state().allowed.contains(&code)
}

/// For a command that writes nothing and vouches for nothing: it refuses no danger, and warns of each.
pub fn only_describe() {
    state().only_describes = true;
}

/// The warnings so far, in order.
pub fn warnings() -> Vec<Concern> {
    state().warned.clone()
}

/// Prints a warning to standard error, unless it was printed before, and keeps it for the JSON.
pub fn warn(concern: Concern) {
    let mut state = state();
    if !state.warned.contains(&concern) {
        note(NOTABLE, "warning: ", format_args!("{} [{}]", concern.message, concern.code));
        state.warned.push(concern);
    }
}

/// Refuses one danger, unless it is allowed.
pub fn refuse(danger: Concern) -> Result<(), Refusal> {
    Concerns { warnings: Vec::new(), dangers: vec![danger] }.raise()
}

impl Concerns {
    /// Adds something that leaves the result right and safe.
    pub fn warning(&mut self, code: Code, message: impl Into<String>) {
        self.danger_if(false, code, message);
    }

    pub fn danger(&mut self, code: Code, message: impl Into<String>) {
        self.danger_if(true, code, message);
    }

    /// Adds a danger if it `applies`, and else a warning.
    pub fn danger_if(&mut self, applies: bool, code: Code, message: impl Into<String>) {
        let (list, message) =
            (if applies { &mut self.dangers } else { &mut self.warnings }, message.into());
        if list.iter().all(|other| other.message != message) {
            list.push(Concern { code, message });
        }
    }

    pub fn extend(&mut self, more: Self) {
        self.warnings.extend(more.warnings);
        self.dangers.extend(more.dangers);
    }

    /// Prints the warnings, and refuses all of the dangers that are not allowed.
    pub fn raise(self) -> Result<(), Refusal> {
        let is_lifted = |it: &Concern| is_allowed(it.code) || state().only_describes;
        let (lifted, refused): (Vec<_>, Vec<_>) = self.dangers.into_iter().partition(is_lifted);
        self.warnings.into_iter().chain(lifted).for_each(warn);
        let mut refused = refused.into_iter();
        refused.next().map_or(Ok(()), |first| Err(Refusal { first, others: refused.collect() }))
    }

    /// Prints all as warnings, for a command that fails anyway, or whose result they do not touch.
    pub fn report(self) {
        self.warnings.into_iter().chain(self.dangers).for_each(warn);
    }
}

/// As a refusal says it.
impl fmt::Display for Concern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}. To go on anyway: --allow {}", self.message, self.code)
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.first.fmt(f)
    }
}

impl std::error::Error for Refusal {}
