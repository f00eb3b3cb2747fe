//! A deadline that every wait on a connection obeys, and that its owner can move.
//!
//! ureq's own limits are for a whole body, or for one read. The first ends a download that is going
//! well, and the second never ends one that drips, be it in the body or in its framing.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use ureq::unversioned::transport::{Buffers, ConnectionDetails, Connector, NextTimeout, Transport};
use ureq::{Error, Timeout};

/// A time limit for the current step of a download. Its clones share it: renewing one renews all.
#[derive(Clone, Debug)]
pub struct Deadline {
    pub allowance: Duration,
    start: Arc<Mutex<Instant>>,
}

impl Deadline {
    pub fn new(allowance: Duration) -> Self {
        Self { allowance, start: Arc::new(Instant::now().into()) }
    }

    /// Gives the whole allowance again, from now on.
    pub fn renew(&self) {
        *self.start.lock().unwrap_or_else(PoisonError::into_inner) = Instant::now();
    }

    pub fn has_passed(&self) -> bool {
        self.limit().is_err()
    }

    /// The limit for the next wait.
    fn limit(&self) -> Result<NextTimeout, Error> {
        let spent = self.start.lock().unwrap_or_else(PoisonError::into_inner).elapsed();
        let left = self.allowance.checked_sub(spent).filter(|left| !left.is_zero());
        let after = left.ok_or(Error::Timeout(Timeout::Global))?.into();
        Ok(NextTimeout { after, ..NextTimeout::default() })
    }
}

impl<T: Transport> Connector<T> for Deadline {
    type Out = Bounded<T>;

    fn connect(
        &self,
        _: &ConnectionDetails<'_>,
        open: Option<T>,
    ) -> Result<Option<Self::Out>, Error> {
        Ok(open.map(|transport| Bounded { transport, deadline: self.clone() }))
    }
}

/// A connection under a deadline.
#[derive(Debug)]
pub struct Bounded<T> {
    transport: T,
    deadline: Deadline,
}

impl<T: Transport> Transport for Bounded<T> {
    fn buffers(&mut self) -> &mut dyn Buffers {
        self.transport.buffers()
    }

    fn transmit_output(&mut self, amount: usize, _: NextTimeout) -> Result<(), Error> {
        self.transport.transmit_output(amount, self.deadline.limit()?)
    }

    fn await_input(&mut self, _: NextTimeout) -> Result<bool, Error> {
        loop {
            // A socket may give up a little early. Only the deadline itself ends the wait.
            match self.transport.await_input(self.deadline.limit()?) {
                Err(Error::Timeout(_)) => {}
                result => return result,
            }
        }
    }

    fn is_open(&mut self) -> bool {
        self.transport.is_open()
    }
}
