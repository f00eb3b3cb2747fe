//! The descriptors that a guest's vbmeta may have.

use alloc::string::String;

use avb::{Descriptor, HashDescriptor, Vbmeta};

use super::{Properties, bad_vbmeta, unverified};
use crate::command_line::MAX_SIZE;
use crate::{Cause, Refusal};

#[derive(Default)]
pub(super) struct Descriptors<'a> {
    pub kernel: Option<HashDescriptor<'a>>,
    pub initrd_normal: Option<HashDescriptor<'a>>,
    pub initrd_debug: Option<HashDescriptor<'a>>,
    /// The texts of all command line descriptors, joined by spaces.
    pub command_line: Option<String>,
    /// How many bytes of it the first descriptor gave.
    pub first_line_size: usize,
    pub properties: Properties<'a>,
}

impl<'a> Descriptors<'a> {
    pub fn read(vbmeta: &Vbmeta<'a>) -> Result<Self, Refusal> {
        let mut found = Self::default();
        for descriptor in vbmeta.descriptors() {
            match descriptor.map_err(bad_vbmeta)? {
                Descriptor::Hash(hash) => found.add_hash(hash)?,
                Descriptor::Property(property) => found.properties.add(property)?,
                Descriptor::CommandLine(line) if line.applies(vbmeta.hash_trees_disabled()) => {
                    found.add_command_line(line.text)?;
                }
                Descriptor::Chain { .. } => {
                    return Err(unverified(
                        Cause::DescriptorRefused,
                        &"the vbmeta chains to another",
                    ));
                }
                _ => {}
            }
        }
        Ok(found)
    }

    fn add_hash(&mut self, hash: HashDescriptor<'a>) -> Result<(), Refusal> {
        let name = hash.partition.escape_ascii();
        let bad = |why| {
            unverified(
                Cause::DescriptorRefused,
                &format_args!("the hash descriptor \"{name}\" {why}"),
            )
        };
        let place = match hash.partition {
            b"boot" => &mut self.kernel,
            b"initrd_normal" => &mut self.initrd_normal,
            b"initrd_debug" => &mut self.initrd_debug,
            _ => return Err(bad("is not boot, initrd_normal or initrd_debug")),
        };
        if hash.digest.is_empty() {
            return Err(bad("has no digest"));
        }
        place.replace(hash).map_or(Ok(()), |_| Err(bad("is there twice")))
    }

    fn add_command_line(&mut self, text: &str) -> Result<(), Refusal> {
        let separator = if self.command_line.is_some() { " " } else { "" };
        if separator.is_empty() {
            self.first_line_size = text.len();
        }
        let joined = self.command_line.get_or_insert_default();
        joined.extend([separator, text]);
        if joined.len() > MAX_SIZE {
            return Err(unverified(
                Cause::DescriptorRefused,
                &format_args!("the signed command line has more than {MAX_SIZE} bytes"),
            ));
        }
        Ok(())
    }
}
