//! The region that pKVM gives each protected guest: pvmfw.bin, then config data with its handover.

use alloc::vec;
use alloc::vec::Vec;

use bcc_handover::{Handover, Mode, Stage};
use zeroize::Zeroizing;

use super::load::Loaded;
use super::{PAGE, Platform};
use crate::avb_ops::Colour;
use crate::board::Lock;
use crate::buffer::Arena;
use crate::images::Boot;
use crate::vbmeta::Metadata;
use crate::{Cause, Error, Result};

/// The most bytes in the region. In a guest, pvmfw's scratch memory starts right behind them.
const MAX_SIZE: usize = 2 << 20;

/// Takes the DICE step for pvmfw, and builds its region in `arena`. `own` is BL2's handover, and
/// the last of `loaded` is pvmfw's partition.
pub(super) fn prepare<'a>(
    platform: &Platform<'_>,
    own: &Handover<'_>,
    colour: Colour,
    metadata: &Metadata,
    loaded: &[Loaded<'_>],
    arena: &mut Arena<'a>,
) -> Result<&'a [u8]> {
    let image = &loaded[loaded.len() - 1];
    let binary = image.parse(Boot::parse)?.kernel;
    let mode = if colour == Colour::Orange || own.is_debug() { Mode::Debug } else { Mode::Normal };
    let mut stage = Stage::new("pvmfw", image.vbmeta.map_or(0, |it| it.index), mode);
    measure(&mut stage, metadata, loaded, &Lock::read(platform.board)?)?;
    let handover = own.derive(&stage).map_err(Error::because(Cause::PlatformFault))?;
    let config = Zeroizing::new(
        config_header::Builder::new(&handover)
            .build()
            .map_err(Error::because(Cause::PlatformFault))?,
    );

    let padding = vec![0; config_header::offset_after(binary.len() as u32) as usize - binary.len()];
    let size = binary.len() + padding.len() + config.len();
    demand!(
        !binary.is_empty() && size <= MAX_SIZE,
        TooLarge,
        "pvmfw: with its config data it must have 1 byte to 2 MiB"
    );
    Ok(arena.join(&[binary, &padding, &config], PAGE, true).map_err(|error| error.of("pvmfw"))?)
}

/// Sets the DICE inputs of pvmfw's stage. The hypervisor is in `boot`, so all that was loaded
/// counts as pvmfw's code. A change to how the authority or the hidden input is computed would make
/// every guest lose its sealed data.
fn measure(stage: &mut Stage, metadata: &Metadata, loaded: &[Loaded<'_>], lock: &Lock) -> Result {
    let mut code = Vec::from([Stage::digest(&metadata.digest()?.2)]);
    code.extend(loaded.iter().map(|image| Stage::digest(&image.digest)));
    stage.code = Stage::digest(code.as_flattened());

    let mut keys = Vec::new();
    for vbmeta in [metadata.images().first()].into_iter().chain(loaded.iter().map(|it| it.vbmeta)) {
        let key = vbmeta.map(|it| it.claims()).transpose()?.and_then(|claims| claims.key());
        keys.push(Stage::digest(key.map_or(&[], |key| key.as_bytes())));
    }
    stage.authority = Stage::digest(keys.as_flattened());
    *stage.hidden = Stage::digest(&lock.nonce);
    Ok(())
}
