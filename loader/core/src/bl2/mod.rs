//! The last stage: it verifies a slot or recovery, and lays Linux and pvmfw out in memory.

mod arguments;
mod load;
mod machine;
mod pvmfw;
mod rollback;
mod tree;

use alloc::ffi::CString;
use alloc::format;
use core::ops::Range;

use avb_storage::status::CONDITIONS_NOT_SATISFIED;
use bcc_handover::Handover;

use self::arguments::Arguments;
pub use self::arguments::BOARD_KEY;
use self::load::Images;
pub use self::machine::Machine;
use self::pvmfw::{Contents, Region};
pub use self::pvmfw::{OVERLAY_PROPERTY, REFERENCE_PROPERTY};
use self::rollback::Floors;
use crate::avb_ops::{AvbOps, Colour};
use crate::board::{Board, Lock, Report, storage};
use crate::buffer::{Arena, addresses};
use crate::disk::Drive;
use crate::early::{Handoff, Target, give_up_slot, retry};
use crate::images::{self, Boot, Selection, VendorBoot};
use crate::misc::{BootSlots, Request};
use crate::vbmeta::{Metadata, Verifier};
use crate::{Cause, Error, Log, Result};

/// The partitions that a slot's boot reads whole, in the order in which they are measured.
pub const LOADED: [&str; 4] = ["boot", "vendor_boot", "dtbo", "pvmfw"];
/// The partitions that it also reads if a vbmeta names them. They are measured next.
pub const OPTIONAL: [&str; 2] = ["init_boot", "dtb"];
/// The partition of recovery, which belongs to no slot.
pub const RECOVERY: &str = "recovery";
/// The partitions that Linux checks block by block as it reads them, with dm-verity.
pub const HASH_TREES: [&str; 3] = ["system", "vendor", "product"];
/// The partitions of a slot in the loader's own layout. A stock layout may have others.
pub const SLOTTED: [&str; 9] =
    ["bootloader", "boot", "vendor_boot", "dtbo", "pvmfw", "system", "vendor", "product", "vbmeta"];
/// The largest page size of any kernel. The initrd and the tree are aligned to it.
const PAGE: usize = 64 << 10;

/// The services that the platform gives BL2.
pub struct Platform<'a> {
    /// The AVB protocol.
    pub ops: &'a dyn AvbOps,
    /// The secure element, for all that the protocol has no method for.
    pub board: &'a dyn Board,
    /// The firmware's device tree, which may be empty. It names the board, and has the machine's RAM,
    /// reserved ranges and seeds. Linux gets all of it if the images bring no tree.
    pub tree: &'a [u8],
    /// The ID of this board's entries in a table of trees or overlays, unless `tree` has a `board_id`.
    pub id: u32,
    /// The console.
    pub log: Log<'a>,
}

/// Where BL2 has put each part in the load buffer. [`boot`] returns a plan only after it has
/// dropped BOOT_PRIV.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Plan {
    /// The kernel, which is entered at its start.
    pub kernel: Range<u64>,
    /// The kernel's device tree.
    pub tree: Range<u64>,
    /// The kernel's initrd.
    pub initrd: Range<u64>,
    /// pvmfw and its config data. For recovery it is empty.
    pub pvmfw: Range<u64>,
}

/// What the caller of [`boot`] must do next.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Outcome {
    /// Start Linux.
    Start(Plan),
    /// Reset, since the next slot needs its own bootloader and its own secrets, or to try again
    /// after an I/O error.
    Reset,
    /// Serve fastboot: it was asked for, or nothing else is left.
    Fastboot,
}

/// Verifies the slot or the recovery that `handoff` names, and lays it out in `buffer`. After an
/// error the device must halt.
pub fn boot(
    platform: &Platform<'_>,
    drive: &mut Drive<'_>,
    handoff: &Handoff,
    buffer: &mut [u8],
) -> Result<Outcome> {
    if handoff.target == Target::Fastboot {
        return Ok(Outcome::Fastboot);
    }
    let error = match try_boot(platform, drive, handoff, buffer) {
        Err(error) if error.is_io() => error,
        outcome => return outcome,
    };
    match retry(drive, handoff.target, handoff.slot, error, platform.log) {
        Err(error) if handoff.target == Target::Recovery => {
            fall_back(platform, drive, handoff, error)
        }
        retried => retried.map(|()| Outcome::Reset),
    }
}

/// One attempt at [`boot`]. An I/O error is returned for the caller to count.
fn try_boot(
    platform: &Platform<'_>,
    drive: &mut Drive<'_>,
    handoff: &Handoff,
    buffer: &mut [u8],
) -> Result<Outcome> {
    let own = Handover::verify(&handoff.handover).map_err(Error::because(Cause::PlatformFault))?;
    let mut verifier = Verifier::new(platform.ops, platform.ops.is_unlocked()?, platform.log);
    let prepared = prepare(platform, drive, handoff, &own, &mut verifier, Arena(buffer));
    let Prepared { plan, metadata, floors, region } = match prepared {
        Ok(prepared) => prepared,
        Err(error) if error.is_io() => return Err(error),
        Err(error) => return fall_back(platform, drive, handoff, error),
    };
    let colour = verifier.colour();
    let versions = versions(&metadata);
    platform.ops.handle_result(colour, versions.each_ref().map(Option::as_deref))?;
    floors.raise(platform.ops)?;

    let is_recovery = handoff.target == Target::Recovery;
    let pvmfw = [plan.pvmfw.start, plan.pvmfw.end - plan.pvmfw.start].map(Into::into);
    end_boot(
        platform.board,
        &Report { is_recovery, slot: handoff.slot as u8, colour: colour as u8, pvmfw },
    )?;
    match is_recovery {
        true => (platform.log)(format_args!("starting recovery, {colour}")),
        false => (platform.log)(format_args!("starting slot {}, {colour}", handoff.slot)),
    }
    region.keep();
    Ok(Outcome::Start(plan))
}

/// A boot that is verified and laid out.
struct Prepared<'a> {
    plan: Plan,
    metadata: Metadata,
    floors: Floors,
    region: Region<'a>,
}

/// Reads and verifies every image, and places the initrd, pvmfw, the tree and the kernel.
fn prepare<'a>(
    platform: &Platform<'_>,
    drive: &mut Drive<'_>,
    handoff: &Handoff,
    own: &Handover<'_>,
    verifier: &mut Verifier<'_>,
    mut arena: Arena<'a>,
) -> Result<Prepared<'a>> {
    let (top, suffix) = match handoff.target {
        Target::System => ("vbmeta", handoff.slot.suffix()),
        _ => (RECOVERY, ""),
    };
    let metadata = Metadata::read(drive, top, suffix, verifier)?;
    let images = Images::read(drive, &metadata, handoff.target, verifier, &mut arena)?;
    let colour = verifier.colour();
    // Until the slot is successful, the device must be able to fall back to the older one.
    let rise = colour == Colour::Green
        && !own.is_debug()
        && BootSlots::read(drive)?.get(handoff.slot).is_successful;
    let floors = Floors::read(platform.ops, own, &metadata, rise)?;

    let boot = images.required[0].parse(Boot::parse)?;
    let vendor = images.parse("vendor_boot", VendorBoot::parse)?.unwrap_or_default();
    let generic = images.parse("init_boot", Boot::parse)?.map_or(boot.ramdisk, |it| it.ramdisk);
    let mut arguments = Arguments::from_images(drive, &metadata, &boot, &vendor)?;
    let dtb = images.get("dtb").map_or(&[][..], |it| it.bytes);
    let sections =
        [("dtb", dtb), ("vendor_boot", vendor.tree), (images.required[0].name, boot.tree)];
    let (mut tree, selection) = tree::build(platform, &sections, |board| {
        let vm_dtbo = arguments.vm_dtbo()?;
        Ok(images.parse("dtbo", |it| Selection::new(it, board, vm_dtbo))?.unwrap_or_default())
    })?;
    if platform.board.is_on_disk() {
        arguments.set(BOARD_KEY, "disk");
    }
    arguments.add_loader_keys(drive, handoff, colour, &metadata, &images, &selection)?;

    let bootconfig = arguments.bootconfig()?;
    let initrd = [&vendor.ramdisks[..], &[generic, &bootconfig]].concat();
    let initrd =
        addresses(arena.join(&initrd, PAGE, false).map_err(|error| error.of("the initrd"))?);
    tree::set_chosen(&mut tree, &arguments.command_line()?, &initrd);
    let (region, tree) = match images.get("pvmfw") {
        Some(image) => {
            let lock = Lock::read(platform.board)?;
            let stage = pvmfw::measure(own, colour, &metadata, &images, &floors, &lock)?;
            let vm_dtbo = selection.vm_dtbo.as_ref().map_or(&[][..], |it| &it.1);
            Contents { image, metadata: &metadata, vm_dtbo }.place(own, &stage, tree, &mut arena)?
        }
        None => (Region(&mut []), pvmfw_step::to_blob(&tree)?),
    };
    let pvmfw = if region.0.is_empty() { 0..0 } else { addresses(region.0) };
    let tree =
        addresses(arena.join(&[&tree], PAGE, true).map_err(|error| error.of("the device tree"))?);

    arena.align(2 << 20);
    let kernel = images::place(boot.kernel, arena.0).map_err(|error| error.of("the kernel"))?;
    let kernel = addresses(&arena.0[kernel]);
    drop(images);
    Ok(Prepared { plan: Plan { kernel, tree, initrd, pvmfw }, metadata, floors, region })
}

/// Decides what follows a slot or a recovery that does not verify: a reset into the other slot or
/// into a normal boot, or else fastboot. A fatal `error` is returned.
fn fall_back(
    platform: &Platform<'_>,
    drive: &mut Drive<'_>,
    handoff: &Handoff,
    error: Error,
) -> Result<Outcome> {
    if error.is_fatal() {
        return Err(error);
    }
    platform.ops.handle_result(Colour::Red, [None; 6])?;
    if handoff.target == Target::System {
        return give_up_slot(drive, handoff.slot, error, platform.log).map(|()| Outcome::Reset);
    }
    error.of("recovery does not boot").report(platform.log);
    if Request::read(drive)? == Request::Nothing {
        return Ok(Outcome::Fastboot);
    }
    Request::Nothing.write(drive).map(|()| Outcome::Reset)
}

/// The versions for [`AvbOps::handle_result`], from the vbmeta's properties.
fn versions(metadata: &Metadata) -> [Option<CString>; 6] {
    core::array::from_fn(|n| {
        let (part, field) =
            (["boot", "system", "vendor"][n / 2], ["os_version", "security_patch"][n % 2]);
        CString::new(metadata.property(&format!("com.android.build.{part}.{field}"))?).ok()
    })
}

/// Drops BOOT_PRIV, and checks that the secure element then refuses a write.
fn end_boot(board: &dyn Board, report: &Report) -> Result {
    board.end_boot(report)?;
    let storage = storage(board)?;
    match storage.set_index(0, storage.index(0)?) {
        Err(avb_storage::Error::Status(CONDITIONS_NOT_SATISFIED)) => Ok(()),
        Err(error) if Error::from(error).is_io() => Err(error.into()),
        _ => Err(fault!(BoardRefused, "BOOT_PRIV did not drop")),
    }
}

impl core::fmt::Debug for Platform<'_> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("Platform").field("id", &self.id).finish_non_exhaustive()
    }
}
