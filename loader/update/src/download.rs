//! Fetching a package over HTTP into a staging file. The signatures make TLS unnecessary.

use std::fs::{self, File};
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ureq::Agent;
use ureq::http::StatusCode;

use crate::package::{Origin, Package};

pub const STAGED: &str = "update.part";
/// A body that is still coming after this is asked for again, from where it has got to.
const PATIENCE: Duration = Duration::from_secs(60);

/// One open response, which serves reads for as long as they follow each other.
pub struct Http {
    agent: Agent,
    url: String,
    /// The body, and its offset in the package.
    open: Option<(Box<dyn Read>, u64)>,
}

impl Http {
    pub fn new(url: &str) -> Self {
        let limits = Agent::config_builder()
            .timeout_connect(Some(PATIENCE))
            .timeout_recv_response(Some(PATIENCE));
        Self {
            agent: limits.timeout_recv_body(Some(PATIENCE)).proxy(None).build().into(),
            url: url.into(),
            open: None,
        }
    }

    fn request(&self, offset: u64) -> Result<Box<dyn Read>> {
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
        let mut body = response.into_body().into_reader();
        io::copy(&mut (&mut body).take(skip), &mut io::sink())?;
        Ok(Box::new(body))
    }
}

impl Origin for Http {
    /// It goes on for as long as each new request brings something.
    fn read(&mut self, range: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity((range.end - range.start).try_into()?);
        let reached = |bytes: &[u8]| range.start + bytes.len() as u64;
        while reached(&bytes) < range.end {
            let at = reached(&bytes);
            let kept = self.open.take().filter(|open| open.1 == at).map(|open| open.0);
            let is_new = kept.is_none();
            let mut body = kept.map_or_else(|| self.request(at), Ok)?;
            let result = (&mut body).take(range.end - at).read_to_end(&mut bytes);
            if is_new && reached(&bytes) == at {
                result?;
                bail!("it is cut short");
            }
            self.open = (reached(&bytes) == range.end).then_some((body, range.end));
        }
        Ok(bytes)
    }
}

/// Copies the package into `folder`. Only verified chunks are stored, and those that an earlier try
/// left there are kept.
pub fn stage(
    package: &Package,
    http: &mut Http,
    folder: &Path,
    log: &dyn Fn(&str),
) -> Result<File> {
    let path = folder.join(STAGED);
    let old = File::open(&path).ok().filter(|old| {
        Origin::read(&mut &*old, 0..package.head.len() as u64).is_ok_and(|it| it == package.head)
    });
    let kept = old
        .as_ref()
        .map_or(0, |mut old| package.chunks().take_while(|it| it.read(&mut old).is_ok()).count());

    let context = || format!("staging folder {}", folder.display());
    fs::create_dir_all(folder).with_context(context)?;
    let space = rustix::fs::statvfs(folder).with_context(context)?;
    let room = space
        .f_bavail
        .saturating_mul(space.f_frsize)
        .saturating_add(fs::metadata(&path).map_or(0, |it| it.len()));
    ensure!(
        package.tail.end <= room,
        "insufficient space: it has {} bytes, and {} has room for {room}",
        package.tail.end,
        folder.display()
    );

    let file = File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(kept == 0)
        .open(&path)
        .with_context(context)?;
    let store = |bytes: &[u8], offset| file.write_all_at(bytes, offset).with_context(context);
    store(&package.head, 0)?;
    if kept > 0 {
        log(&format!("resuming after chunk {kept}"));
    }
    for chunk in package.chunks().skip(kept) {
        store(
            &chunk.read(http).context("the download stopped; run this again to resume it")?,
            chunk.packed.start,
        )?;
    }
    store(&http.read(package.tail.clone())?, package.tail.start)?;
    Ok(file)
}
