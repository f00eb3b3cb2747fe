//! The first sector of a data disk. It names the keys and the size, and no algorithm.

use hmac::Mac;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, transmute};

use super::Error;
use super::geometry::{Geometry, HEADER_ROOM, SectorSize};
use super::keys::{KeyName, Secrets, Signer};
use crate::KeyId;

/// The header with its padding.
pub(super) type Block = [u8; HEADER_ROOM as usize];
pub(super) const ZEROES: Block = [0; _];
/// What stands in the header's place while a format or an import is under way.
pub(super) const UNFINISHED: &[u8] = b"pvmfw formatting";

const MAGIC: [u8; 16] = *b"pvmfw data disk\0";
const VERSION: u32 = 1;
/// The version during a move from a retired key's secret, and at no other time.
const LEAVING_RETIRED_KEY: u32 = 2;

#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Fields {
    magic: [u8; 16],
    version: U32,
    sector_size: U32,
    size: U64,
    index: U64,
    id: [u8; 32],
    owner: [u8; 32],
    /// In version 1, whether a move has begun. In version 2, the retired key that it began from.
    moving: [u8; 8],
    old_index: U64,
    old_id: [u8; 32],
    nonce: [u8; 32],
}

#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Stored {
    fields: Fields,
    mac: [u8; 32],
    padding: [u8; HEADER_ROOM as usize - size_of::<Fields>() - 32],
}

// A disk writes 512 bytes whole or not at all, so no power cut leaves half a header.
const _: () = assert!(size_of::<Fields>() + 32 <= 512);

/// A header that this guest, or an older release of it, has written under any of its signers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub geometry: Geometry,
    pub key: KeyName,
    pub moving: Option<Move>,
}

/// A move that has begun: each sector is under the old keys or under the header's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Move {
    pub from: KeyName,
    /// With the data, it gives the ID of the header's keys.
    pub nonce: [u8; 32],
}

impl Fields {
    /// The move to `key`, if one has begun. None may lead to keys that are known to someone who does
    /// not know the old ones: to a lower index, or from one retired key to another.
    fn read_move(&self, key: &KeyName) -> Result<Option<Move>, Error> {
        let (index, retired) = (self.old_index.get(), KeyId(self.moving));
        let signer = match (self.version.get(), u64::from_le_bytes(self.moving), key.signer) {
            (VERSION, 0, _) => return Ok(None),
            (VERSION, 1, signer) if index < key.index => signer,
            (LEAVING_RETIRED_KEY, _, Signer::Own) if index <= key.index => Signer::Retired(retired),
            (LEAVING_RETIRED_KEY, _, Signer::Retired(to)) => {
                return Err(Error::RetiredTwice { from: retired, to });
            }
            _ => return Err(Error::ChangedHeader),
        };
        Ok(Some(Move { from: KeyName { signer, index, id: self.old_id }, nonce: self.nonce }))
    }
}

impl Header {
    pub fn verify(block: &Block, secrets: &Secrets) -> Result<Self, Error> {
        let Stored { fields, mac, padding } = transmute!(*block);
        match (fields.magic, fields.version.get()) {
            _ if *block == ZEROES => return Err(Error::NoHeader),
            (MAGIC, VERSION | LEAVING_RETIRED_KEY) => {}
            (MAGIC, version) => return Err(Error::NewerFormat(version)),
            _ => return Err(Error::Unknown),
        }
        let key = secrets.owner(fields.index.get(), fields.id, fields.owner)?;
        let keys = secrets.keys(&key)?;
        let is_sound = keys.header_mac(fields.as_bytes()).verify_slice(&mac).is_ok();
        if !is_sound || padding.iter().any(|&byte| byte != 0) {
            return Err(Error::ChangedHeader);
        }

        // An older release in the host's hands, or a retired key's thief, can write any fields with
        // a good MAC.
        let geometry = SectorSize::from_bytes(fields.sector_size.get().into())
            .and_then(|sector_size| Geometry::new(fields.size.get(), sector_size).ok())
            .ok_or(Error::ChangedHeader)?;
        Ok(Self { geometry, key, moving: fields.read_move(&key)? })
    }

    pub fn seal(&self, secrets: &Secrets) -> Result<Block, Error> {
        let keys = secrets.keys(&self.key)?;
        let mut stored = Stored::new_zeroed();
        let fields = &mut stored.fields;
        (fields.magic, fields.version) = (MAGIC, VERSION.into());
        fields.sector_size = (self.geometry.sector_size() as u32).into();
        fields.size = self.geometry.size().into();
        (fields.index, fields.id, fields.owner) = (self.key.index.into(), self.key.id, keys.owner);
        if let Some(Move { from, nonce }) = self.moving {
            (fields.version, fields.moving) = match from.signer {
                Signer::Retired(old) if from.signer != self.key.signer => {
                    (LEAVING_RETIRED_KEY.into(), old.0)
                }
                _ => (VERSION.into(), 1u64.to_le_bytes()),
            };
            fields.nonce = nonce;
            (fields.old_index, fields.old_id) = (from.index.into(), from.id);
        }
        stored.mac = keys.header_mac(fields.as_bytes()).finalize().into_bytes().into();
        Ok(transmute!(stored))
    }
}
