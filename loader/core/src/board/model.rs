//! A model of the hardware, for a machine that has none. Whoever runs it knows its secret.

use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use avb_storage::{Applet, Store, Transport};
use zeroize::Zeroizing;

use super::{Board, Fuses, Report};
use crate::Result;

/// A [`Board`] in memory. Until its first [`reset`](Self::reset) it is as a running system finds
/// it: without BOOT_PRIV, and with the secret out of reach.
pub struct Chip<S> {
    fuses: Fuses,
    secret: Zeroizing<[u8; 32]>,
    is_secret_open: Cell<bool>,
    report: Cell<Option<Report>>,
    /// The secure element's applet, for a caller that acts as a card reader.
    pub applet: RefCell<Applet<S>>,
}

impl<S: Store> Chip<S> {
    /// A board with these fuses, this secret and this applet.
    pub fn new(fuses: Fuses, secret: Zeroizing<[u8; 32]>, applet: Applet<S>) -> Self {
        Self {
            fuses,
            secret,
            is_secret_open: false.into(),
            report: None.into(),
            applet: applet.into(),
        }
    }

    /// Does what the platform's reset does: it makes the secret readable once, and asserts
    /// BOOT_PRIV.
    pub fn reset(&self) -> Result {
        let mut applet = self.applet.borrow_mut();
        applet.reset();
        self.is_secret_open.set(true);
        self.report.set(None);
        applet
            .assert_privilege()
            .then_some(())
            .ok_or(fault!(BoardRefused, "the secure element cannot store its state"))
    }

    /// What has started since the last reset, if anything.
    pub fn report(&self) -> Option<Report> {
        self.report.get()
    }
}

impl<S: Store> Transport for Chip<S> {
    fn transmit(&self, command: &[u8]) -> Result<Vec<u8>, avb_storage::Error> {
        Ok(self.applet.borrow_mut().process(command))
    }
}

impl<S: Store> Board for Chip<S> {
    fn fuses(&self) -> Result<Fuses> {
        Ok(self.fuses)
    }

    fn take_secret(&self) -> Result<Zeroizing<[u8; 32]>> {
        self.is_secret_open
            .take()
            .then(|| self.secret.clone())
            .ok_or(fault!(BoardRefused, "the device's secret has been read already"))
    }

    fn end_boot(&self, report: &Report) -> Result {
        self.applet.borrow_mut().drop_privilege();
        self.is_secret_open.set(false);
        self.report.set(self.report.get().or(Some(*report)));
        Ok(())
    }
}

/// Leaves the secret out.
impl<S> core::fmt::Debug for Chip<S> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("Chip").field("fuses", &self.fuses).finish_non_exhaustive()
    }
}
