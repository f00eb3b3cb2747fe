//! Cleanups that run however the tool ends: by returning, or by a signal.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};
use std::{fs, io, thread};

use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use signal_hook::iterator::Signals;

type Actions = BTreeMap<usize, Box<dyn FnOnce() + Send>>;

static ACTIONS: Mutex<Actions> = Mutex::new(BTreeMap::new());
static NEXT: AtomicUsize = AtomicUsize::new(0);
static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Runs its action once: when it is dropped, or when a signal ends the tool.
#[must_use]
pub struct Cleanup(usize);

impl Cleanup {
    pub fn new(action: impl FnOnce() + Send + 'static) -> Self {
        let number = NEXT.fetch_add(1, SeqCst);
        actions().insert(number, Box::new(action));
        Self(number)
    }
}

impl Drop for Cleanup {
    fn drop(&mut self) {
        // The action runs under the lock, so that a signal cannot end the tool halfway through it.
        let mut actions = actions();
        if let Some(action) = actions.remove(&self.0) {
            action();
        }
    }
}

fn actions() -> MutexGuard<'static, Actions> {
    ACTIONS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// From now on a signal runs each pending cleanup, the newest first, and then has its usual effect.
pub fn watch() -> io::Result<()> {
    // A signal that the caller ignores, as `nohup` does, stays ignored.
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let ignored = ignored.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0);
    let wanted = [SIGHUP, SIGINT, SIGQUIT, SIGTERM].into_iter();
    let wanted = wanted.filter(|signal| ignored >> (signal - 1) & 1 == 0);

    let mut signals = Signals::new(wanted.clone())?;
    thread::Builder::new().spawn(move || {
        for signal in signals.forever() {
            let mut actions = actions();
            while let Some((_, action)) = actions.pop_last() {
                action();
            }
            let _ = signal_hook::low_level::emulate_default_handler(signal);
        }
    })?;
    wanted
        .into_iter()
        .try_for_each(|signal| signal_hook::flag::register(signal, INTERRUPTED.clone()).map(drop))
}

/// Runs `work`. A signal that comes meanwhile takes effect only after `work` has ended.
pub fn hold_off<T>(work: impl FnOnce() -> T) -> T {
    let _held = actions();
    work()
}

/// If a signal has come, waits for it to end the tool, and so never returns. That spares the user
/// the errors that the signal causes, such as that of a VMM that got the same Ctrl-C.
pub fn yield_to_signal() {
    while INTERRUPTED.load(SeqCst) {
        thread::park();
    }
}
