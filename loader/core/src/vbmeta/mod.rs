//! A slot's vbmeta, and those that it chains to.

mod verify;

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use avb::{
    Chain, Claims, Descriptor, Footer, HashAlgorithm, HashDescriptor, HashTree, Hasher,
    MAX_VBMETA_SIZE,
};

pub use self::verify::Verifier;
use crate::Result;
use crate::bl2::RECOVERY;
use crate::disk::Source;
use crate::misc::BootSlot;

const MAX_IMAGES: usize = 32;
/// AVB's number of rollback locations.
const LOCATIONS: u32 = 32;
const HASH_TREES_DISABLED: u32 = 1;
const VERIFICATION_DISABLED: u32 = 2;

/// One vbmeta, as it was read from a partition. It has not been verified for that alone.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Image {
    /// The partition that it came from.
    pub partition: String,
    /// Where its rollback index is stored. A chained vbmeta's location is in its chain descriptor,
    /// and the top-level one names its own.
    pub location: u32,
    /// Its rollback index.
    pub index: u64,
    bytes: Vec<u8>,
}

impl Image {
    /// Reads the vbmeta of `partition`, if it has one. A footer says where it lies. Without one, it
    /// is at the partition's start.
    pub fn read(source: &mut dyn Source, partition: &str) -> Result<Option<Self>> {
        let size = source.size(partition)?;
        let mut place = 0..size.min(MAX_VBMETA_SIZE as u64);
        if !partition.starts_with("vbmeta") {
            let start = size.saturating_sub(Footer::SIZE as u64);
            match Footer::locate(&source.read_vec(partition, start, (size - start) as usize)?, size)
            {
                Err(avb::Error::NoFooter) => {}
                found => place = found?,
            }
        }
        let bytes = source.read_vec(partition, place.start, (place.end - place.start) as usize)?;
        let claims = match Claims::parse(&bytes) {
            Err(avb::Error::NoVbmeta) => return Ok(None),
            claims => claims?,
        };
        let (index, location) = claims.rollback();
        Ok(Some(Self {
            partition: partition.into(),
            location,
            index,
            bytes: claims.as_bytes().into(),
        }))
    }

    /// The partition that it came from, without a slot's suffix.
    pub fn name(&self) -> &str {
        BootSlot::split(&self.partition).0
    }

    /// The number under which the platform stores its rollback index. That is its location, but
    /// for three cases: the numbers 0 and 1 belong to BL1 and BL2, and a recovery that names no
    /// location must not share one with the slots.
    pub fn register(&self) -> Result<usize> {
        Ok(match self.location {
            0 if self.partition == RECOVERY => LOCATIONS + 2,
            location @ (0 | 1) => LOCATIONS + location,
            location @ ..LOCATIONS => location,
            location => {
                return Err(fault!(BadVbmeta, "the device has no rollback location {location}"));
            }
        } as usize)
    }

    /// The vbmeta's fields and descriptors.
    pub fn claims(&self) -> Result<Claims<'_>> {
        Ok(Claims::parse(&self.bytes)?)
    }
}

/// Judges each vbmeta before anything that it says is used.
pub trait Judge {
    /// Accepts or refuses `image`. `chain` is the descriptor that led to it, and the top-level
    /// vbmeta has none.
    fn judge(&mut self, image: &Image, chain: Option<&Chain<'_>>) -> Result;

    /// Returns `Ok` if the boot may go on in spite of `fault`, and else the fault.
    fn tolerate(&mut self, fault: crate::Error) -> Result;
}

/// A [`Judge`] that accepts every vbmeta, for a caller that only shows what they say, or that checks
/// them in another way.
#[derive(Clone, Copy, Debug)]
pub struct Unchecked;

impl Judge for Unchecked {
    fn judge(&mut self, _: &Image, _: Option<&Chain<'_>>) -> Result {
        Ok(())
    }

    fn tolerate(&mut self, _: crate::Error) -> Result {
        Ok(())
    }
}

/// The top-level vbmeta, then those that it chains to, in order.
#[derive(Clone, Debug)]
pub struct Metadata {
    images: Vec<Image>,
    flags: u32,
    suffix: &'static str,
}

impl Metadata {
    /// Reads the top-level vbmeta from the partition `top` with this slot `suffix`, and each that
    /// it chains to.
    pub fn read(
        source: &mut dyn Source,
        top: &str,
        suffix: &'static str,
        judge: &mut dyn Judge,
    ) -> Result<Self> {
        let name = format!("{top}{suffix}");
        let top = Image::read(source, &name).map_err(|error| error.of(&name))?;
        let top = top.ok_or_else(|| fault!(Unsigned, "{name}: it has no vbmeta"))?;
        judge.judge(&top, None).map_err(|error| error.of(&name))?;
        let claims = top.claims()?;
        let mut all = Self { images: Vec::from([top.clone()]), flags: claims.flags(), suffix };
        if all.flags & VERIFICATION_DISABLED != 0 {
            return Ok(all);
        }
        for descriptor in claims.descriptors() {
            if let Descriptor::Chain { body, .. } = descriptor? {
                let chain = Chain::parse(body)?;
                let name = all.partition(chain.partition, chain.has_slots)?;
                all.follow(source, &name, &chain, judge).map_err(|error| error.of(&name))?;
            }
        }
        all.descriptors().try_for_each(|it| it.map(drop))?;
        Ok(all)
    }

    /// Reads and judges the vbmeta in the partition `name`, to which `chain` leads.
    fn follow(
        &mut self,
        source: &mut dyn Source,
        name: &str,
        chain: &Chain<'_>,
        judge: &mut dyn Judge,
    ) -> Result {
        demand!(
            self.images.len() < MAX_IMAGES,
            BadVbmeta,
            "there are more than {MAX_IMAGES} vbmeta images"
        );
        let Some(image) = Image::read(source, name)? else {
            return judge.tolerate(fault!(Unsigned, "it has no vbmeta"));
        };
        let image = Image { location: chain.rollback_location, ..image };
        judge.judge(&image, Some(chain))?;
        let chains =
            image.claims()?.descriptors().any(|it| matches!(it, Ok(Descriptor::Chain { .. })));
        demand!(!chains, BadVbmeta, "only the top-level vbmeta may chain");
        self.images.push(image);
        Ok(())
    }

    /// The partition that a descriptor means.
    pub fn partition(&self, name: &[u8], has_slots: bool) -> Result<String> {
        let plain =
            str::from_utf8(name).ok().filter(|it| it.bytes().all(|byte| byte.is_ascii_graphic()));
        let plain = plain.ok_or_else(|| {
            fault!(BadVbmeta, "\"{}\" is no partition's name", name.escape_ascii())
        })?;
        Ok(format!("{plain}{}", if has_slots { self.suffix } else { "" }))
    }

    /// Every vbmeta. The first is the top-level one.
    pub fn images(&self) -> &[Image] {
        &self.images
    }

    /// Whether the top-level vbmeta turns dm-verity off, which only an unlocked device allows.
    pub fn are_hash_trees_disabled(&self) -> bool {
        self.flags & (HASH_TREES_DISABLED | VERIFICATION_DISABLED) != 0
    }

    /// Each descriptor, with the vbmeta that has it.
    pub fn descriptors(&self) -> impl Iterator<Item = Result<(&Image, Descriptor<'_>)>> {
        let heeded = self.images.iter().filter(|_| self.flags & VERIFICATION_DISABLED == 0);
        heeded.flat_map(|image| {
            let all = image.claims().into_iter().flat_map(|claims| claims.descriptors());
            all.map(move |it| {
                it.map(|it| (image, it))
                    .map_err(|error| fault!(BadVbmeta, "{}: {error}", image.partition))
            })
        })
    }

    /// The one hash descriptor for this name, if there is any.
    pub fn hash(&self, name: &str) -> Result<Option<(&Image, HashDescriptor<'_>)>> {
        self.only_descriptor(|image, descriptor| match descriptor {
            Descriptor::Hash(hash) if hash.partition == name.as_bytes() => {
                demand!(
                    !hash.digest.is_empty(),
                    BadVbmeta,
                    "a digest that the device stores is not supported"
                );
                Ok(Some((image, hash)))
            }
            _ => Ok(None),
        })
    }

    /// The one hash tree descriptor for this name, if there is any.
    pub fn hash_tree(&self, name: &str) -> Result<Option<HashTree<'_>>> {
        self.only_descriptor(|_, descriptor| match descriptor {
            Descriptor::HashTree { body, .. } => {
                Ok(Some(HashTree::parse(body)?).filter(|it| it.partition == name.as_bytes()))
            }
            _ => Ok(None),
        })
    }

    /// The first property with this key.
    pub fn property(&self, key: &str) -> Option<&[u8]> {
        self.property_in(key, |_| true)
    }

    /// The first property with this key in a vbmeta whose [name](Image::name) `may_say` accepts.
    pub fn property_in(&self, key: &str, may_say: impl Fn(&str) -> bool) -> Option<&[u8]> {
        self.descriptors().find_map(|it| match it {
            Ok((image, Descriptor::Property(it)))
                if it.key == key.as_bytes() && may_say(image.name()) =>
            {
                Some(it.value)
            }
            _ => None,
        })
    }

    /// Each partition of the slot that a descriptor names, once, without its suffix.
    pub fn covered(&self) -> Result<Vec<String>> {
        let mut all = Vec::new();
        for each in self.descriptors() {
            let (name, has_slots) = match each?.1 {
                Descriptor::Hash(it) => (it.partition, it.has_slots),
                Descriptor::HashTree { body, .. } => {
                    HashTree::parse(body).map(|it| (it.partition, it.has_slots))?
                }
                Descriptor::Chain { body, .. } => {
                    Chain::parse(body).map(|it| (it.partition, it.has_slots))?
                }
                _ => continue,
            };
            let name = self.partition(name, false)?;
            if has_slots && !all.contains(&name) {
                all.push(name);
            }
        }
        Ok(all)
    }

    /// Whether the top-level vbmeta turns all verification off, so that no descriptor counts.
    pub fn is_verification_disabled(&self) -> bool {
        self.flags & VERIFICATION_DISABLED != 0
    }

    /// What `pick` makes of the one descriptor that it accepts. A second such descriptor is an
    /// error.
    fn only_descriptor<'a, T>(
        &'a self,
        pick: impl Fn(&'a Image, Descriptor<'a>) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let mut found = None;
        for each in self.descriptors() {
            if let Some(it) = each.and_then(|(image, descriptor)| pick(image, descriptor))? {
                demand!(found.replace(it).is_none(), BadVbmeta, "two descriptors cover it");
            }
        }
        Ok(found)
    }

    /// AVB's digest over every vbmeta: its algorithm, the number of bytes that it covers, and its
    /// value.
    pub fn digest(&self) -> Result<(HashAlgorithm, usize, Vec<u8>)> {
        let hash = self.images[0].claims()?.hash().unwrap_or(HashAlgorithm::Sha256);
        let mut hasher = Hasher::new(hash, &[]);
        self.images.iter().for_each(|image| hasher.update(&image.bytes));
        Ok((hash, self.images.iter().map(|image| image.bytes.len()).sum(), hasher.finish()))
    }
}
