//! The salt on an instance disk. The first boot draws and stores it, and only the same guest on the
//! same device gets it again.

use bcc_handover::{Cdi, Stage};
use instance_disk::{Disk, Entry, Partition, Record};
use zeroize::Zeroizing;

use crate::random::{Purpose, Random};
use crate::{Cause, Machine, PciBus, Refusal};

pub(crate) struct DiskSalt {
    pub salt: Zeroizing<[u8; 64]>,
    pub is_new: bool,
}

/// Reads the salt from the first disk that has the instance partition, or stores a new one there.
/// Whatever goes wrong with that disk is a refusal, since a fresh instance in its place would lose
/// the guest its data without a word.
pub(crate) fn find(
    bus: &PciBus,
    guest: &Stage,
    key: &Cdi,
    random: &Random<'_>,
    machine: &dyn Machine,
) -> Result<Option<DiskSalt>, Refusal> {
    let mut found = None;
    machine.visit_disks(bus, &mut |disk| {
        if let Some(partition) = Partition::find(disk).map_err(unusable)? {
            found = Some(open(&partition, disk, guest, key, random)?);
        }
        Ok(found.is_some())
    })?;
    Ok(found)
}

fn open(
    partition: &Partition,
    disk: &mut dyn Disk,
    guest: &Stage,
    key: &Cdi,
    random: &Random<'_>,
) -> Result<DiskSalt, Refusal> {
    let mut ours = Record {
        code: guest.code,
        authority: guest.authority,
        salt: [0; 64],
        mode: guest.mode as u8,
    };
    match partition.entry(disk, key).map_err(unusable)? {
        Entry::Free(place) => {
            let mut nonce = [0; 12];
            nonce.copy_from_slice(&random.value(Purpose::RecordNonce)[..12]);
            ours.salt = *random.value(Purpose::RecordSalt);
            place.store(disk, &ours, key, &nonce).map_err(unusable)?;
            Ok(DiskSalt { salt: ours.salt.into(), is_new: true })
        }
        Entry::Stored(record) => {
            let differences = [
                ("signing key", record.authority != ours.authority),
                ("mode", record.mode != ours.mode),
                ("code", record.code != ours.code),
            ];
            match differences.into_iter().find(|difference| difference.1) {
                Some((what, _)) => Err(refusal!(
                    InternalError,
                    Cause::InstanceDiskForeign,
                    "instance disk: it belongs to a guest with a different {what}"
                )),
                None => Ok(DiskSalt { salt: record.salt.into(), is_new: false }),
            }
        }
    }
}

fn unusable(error: instance_disk::Error) -> Refusal {
    refusal!(InternalError, Cause::InstanceDiskUnusable, "instance disk: {error}")
}
