//! Which fastboot commands each lifecycle and lock state allows.

use crate::Result;
use crate::board::{Board, Lifecycle, Lock};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Flash,
    /// Any other change: download, erase, the active slot, logical partitions.
    Change,
    /// Flashing or erasing `persist`. The rule for `Flash` or `Change` applies as well.
    Persist,
    Unlock,
    Lock,
    Getvar,
    Reboot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rule {
    Allowed,
    /// Only what the state's key has signed.
    Signed,
    /// Only if the user has allowed unlocking.
    IfFlag,
    /// Only the variables that do not tell one device from another.
    Limited,
    Denied,
    /// The action has no meaning in that state.
    Never,
}

use Rule::*;

const STATES: [&str; 5] = ["in DEV", "in MFG", "locked", "unlocked", "in RMA"];
#[rustfmt::skip]
const POLICY: [(Action, [Rule; 5]); 7] = [
    //                 DEV      MFG      locked   unlocked RMA
    (Action::Flash,   [Allowed, Signed,  Denied,  Allowed, Signed]),
    (Action::Change,  [Allowed, Allowed, Denied,  Allowed, Allowed]),
    (Action::Persist, [Allowed, Allowed, Denied,  Denied,  Allowed]),
    (Action::Unlock,  [Never,   Never,   IfFlag,  Never,   Never]),
    (Action::Lock,    [Never,   Never,   Never,   Allowed, Never]),
    (Action::Getvar,  [Allowed, Allowed, Limited, Allowed, Allowed]),
    (Action::Reboot,  [Allowed, Allowed, Allowed, Allowed, Allowed]),
];

/// The rule under which `action` may go on, or an error if it may not. A state that cannot be read
/// allows nothing.
pub(super) fn permit(board: &dyn Board, action: Action) -> Result<Rule> {
    let column = match (board.fuses()?.lifecycle, Lock::read(board)?.is_unlocked) {
        (Lifecycle::Dev, _) => 0,
        (Lifecycle::Mfg, _) => 1,
        (Lifecycle::Locked, false) => 2,
        (Lifecycle::Locked, true) => 3,
        (Lifecycle::Rma, _) => 4,
    };
    let state = STATES[column];
    match POLICY.iter().find(|row| row.0 == action).map_or(Denied, |row| row.1[column]) {
        Denied => Err(fault!(Denied, "that is denied while the device is {state}")),
        Never => Err(fault!(Denied, "that does not apply, since the device is {state}")),
        IfFlag if !crate::board::is_unlock_allowed(board)? => Err(fault!(
            Denied,
            "unlocking is not allowed; the device's own system must allow it first"
        )),
        rule => Ok(rule),
    }
}
