//! Turns a failed read into a changed block, for a kernel whose dm-verity can panic only on those.
//!
//! The root disk and a device of zeroes form a read-only RAID 1. Linux reads from the zeroes only
//! after the disk has failed a read, and dm-verity then finds that they do not match the hash.
//! The device mapper's own mirror would not do: it passes the error "not supported" on.

use linux_calls::File;

use crate::mapper::Device;
use crate::support::must;

/// The array, with a number far from those that a guest's own arrays get.
pub const PATH: &str = "/dev/md500";
/// More than the largest root disk. The array has the size of its smaller member.
const ZEROES_SIZE: u64 = 1 << 41;

const ADD_NEW_DISK: u8 = 0x21;
const SET_ARRAY_INFO: u8 = 0x23;
const RUN_ARRAY: u8 = 0x30;
const ACTIVE_AND_IN_SYNC: u32 = 0b110;
const WRITE_MOSTLY: u32 = 1 << 9;

/// Makes the array at [`PATH`]. It is read-only because the zeroes are, so nothing is "repaired".
pub fn start(disk: &File) {
    let start = || {
        Device::create("root-zeroes").map(ZEROES_SIZE, "zero", format_args!(""))?;
        let zeroes = File::open(c"/dev/dm-1")?;
        linux_calls::mount(c"sysfs", c"/sys", c"sysfs", 0)?;
        File::open_for_writing(c"/sys/module/md_mod/parameters/new_array")?.write(b"md500")?;
        linux_calls::unmount(c"/sys")?;

        let array = File::open(c"/dev/md500")?;
        // Level 1, two disks, no superblock for the host to write, and no need for a resync.
        let mut settings = [0; 18];
        (settings[4], settings[7], settings[9], settings[11]) = (1, 2, 1, 1);
        array.tell_array(SET_ARRAY_INFO, &settings)?;
        for (slot, (member, flags)) in (0..).zip([(disk, 0), (&zeroes, WRITE_MOSTLY)]) {
            let [major, minor] = member.device_number()?;
            let state = ACTIVE_AND_IN_SYNC | flags;
            array.tell_array(ADD_NEW_DISK, &[slot, major, minor, slot, state])?;
        }
        array.tell_array(RUN_ARRAY, &[0; 3])
    };
    must(start(), "put the root disk into a RAID 1");
}
