//! A package's bytes over HTTP. The signatures make TLS unnecessary.
//!
//! A download may take any time, as long as it makes progress: each [`STEP`] must come within the
//! timeout.

mod deadline;

use std::io::Read;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use ureq::Agent;
use ureq::http::StatusCode;
use ureq::unversioned::resolver::DefaultResolver;
use ureq::unversioned::transport::{Connector, TcpConnector};

use self::deadline::Deadline;
use crate::package::PackageSource;

const STEP: u64 = 64 << 10;
/// How often a server without ranges may have the client wait for bytes that it has already.
const MAX_RESTARTS: u32 = 8;
/// Progress is shown at each tenth of the package, and also after this long.
const REPORT_EVERY: Duration = Duration::from_secs(5);

/// A package at a URL. One response stays open, and serves reads for as long as they follow each
/// other.
pub struct Http<'a> {
    agent: Agent,
    url: String,
    deadline: Deadline,
    /// The body, and its offset in the package.
    open: Option<(Box<dyn Read>, u64)>,
    restarts: u32,
    log: &'a dyn Fn(&str),
    /// The size of all that is at the URL, if the server has said it.
    total: Option<u64>,
    /// Where the payload ends, once its manifest is verified.
    size: Option<u64>,
    reported: Instant,
}

impl<'a> Http<'a> {
    pub fn new(url: &str, timeout: Duration, log: &'a dyn Fn(&str)) -> Self {
        let deadline = Deadline::new(timeout);
        let config = Agent::config_builder().timeout_resolve(Some(timeout));
        // A server may close an idle connection at any time, so each request gets a new one.
        let config = config.max_idle_connections(0);
        let config = config.timeout_connect(Some(timeout)).proxy(None).build();
        let connector = ().chain(TcpConnector::default()).chain(deadline.clone());
        Self {
            agent: Agent::with_parts(config, connector, DefaultResolver::default()),
            url: url.into(),
            deadline,
            open: None,
            restarts: 0,
            log,
            total: None,
            size: None,
            reported: Instant::now(),
        }
    }

    /// From now on, progress is shown against this size.
    pub fn expect_size(&mut self, size: u64) {
        self.size = Some(size);
    }

    /// Requests the package from `offset` on, and returns a reader at that offset.
    fn request(&mut self, offset: u64) -> Result<Box<dyn Read>> {
        let response =
            self.agent.get(&self.url).header("Range", format!("bytes={offset}-")).call()?;
        let range = response
            .headers()
            .get("Content-Range")
            .and_then(|it| it.to_str().ok())
            .unwrap_or_default();
        let skip = match response.status() {
            StatusCode::PARTIAL_CONTENT if range.starts_with(&format!("bytes {offset}-")) => 0,
            // A server without ranges starts over.
            StatusCode::OK => offset,
            status => {
                bail!("the server answers {status}, and not with the range that was asked for")
            }
        };
        self.total = match response.status() {
            StatusCode::OK => response.body().content_length(),
            _ => range.rsplit_once('/').and_then(|(_, total)| total.parse().ok()),
        };
        if skip > 0 {
            ensure!(
                self.restarts < MAX_RESTARTS,
                "the server has no ranges, and has started over {MAX_RESTARTS} times"
            );
            self.restarts += 1;
            (self.log)(&format!("the server has no ranges, and sends {skip} bytes again"));
        }
        let (mut body, mut known) = (response.into_body().into_reader(), vec![0; STEP as usize]);
        for step in steps(0..skip) {
            match body.read_exact(&mut known[..(step.end - step.start) as usize]) {
                Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => {
                    bail!("it is cut short")
                }
                result => result?,
            }
            self.deadline.renew();
            self.report("passed over", step);
        }
        Ok(Box::new(body))
    }

    /// Appends the bytes of one step to `bytes`. After a broken connection it asks again, for as
    /// long as each request brings something.
    fn fetch(&mut self, step: Range<u64>, bytes: &mut Vec<u8>) -> Result<()> {
        let mut at = step.start;
        self.deadline.renew();
        while at < step.end {
            let kept = self.open.take().filter(|open| open.1 == at).map(|open| open.0);
            let is_new = kept.is_none();
            let mut body = kept.map_or_else(|| self.request(at), Ok)?;
            let before = bytes.len();
            let result = (&mut body).take(step.end - at).read_to_end(bytes);
            at += (bytes.len() - before) as u64;
            if at == step.end {
                self.open = Some((body, at));
            } else if !is_new {
                // A connection that has served until now may have died, so a new one gets its
                // chance.
                self.deadline.renew();
            } else if bytes.len() == before || self.deadline.has_passed() {
                result?;
                bail!("it is cut short");
            }
        }
        Ok(())
    }

    fn report(&mut self, verb: &str, step: Range<u64>) {
        let Some(size) = self.size else { return };
        let tenth = |offset: u64| offset.saturating_mul(10) / size.max(1);
        if tenth(step.start) != tenth(step.end) || self.reported.elapsed() >= REPORT_EVERY {
            (self.log)(&format!("{verb} {} of {size} bytes", step.end));
            self.reported = Instant::now();
        }
    }
}

impl PackageSource for Http<'_> {
    fn size(&mut self) -> Result<u64> {
        match self.total {
            Some(total) => Ok(total),
            None => refuse!(DownloadFailed, "the server does not say how large the zip is"),
        }
    }

    fn read(&mut self, range: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity((range.end - range.start).try_into()?);
        for step in steps(range) {
            match self.fetch(step.clone(), &mut bytes) {
                Err(_) if self.deadline.has_passed() => refuse!(
                    DownloadFailed,
                    "the server has sent less than {} KiB in {} s",
                    STEP >> 10,
                    self.deadline.allowance.as_secs_f64()
                ),
                Err(error) => refuse!(DownloadFailed, "{error:#}"),
                Ok(()) => {}
            }
            self.report("downloaded", step);
        }
        Ok(bytes)
    }
}

fn steps(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    range.clone().step_by(STEP as usize).map(move |start| start..range.end.min(start + STEP))
}
