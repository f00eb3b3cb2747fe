//! The signed properties that change a boot. All others are ignored.

use alloc::vec::Vec;

use avb::Property;

use super::unverified;
use crate::{Cause, Refusal};

/// The name goes into the guest's certificate, whose size is limited.
pub(crate) const MAX_NAME_SIZE: usize = 1024;
const KIB: u64 = 1024;

/// The signed property that says how many MiB of memory a guest needs to unpack its initrd.
pub const MEMORY_PROPERTY: &str = "pvmfw.memory";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Capability {
    RemoteAttest,
    SecretkeeperProtection,
    TrustySecurityVm,
    /// Known, but without effect on the boot.
    SupportsUefiBoot,
}

#[derive(Debug)]
pub(crate) struct Properties<'a> {
    pub name: Option<&'a str>,
    /// In bytes, and a multiple of 4 KiB.
    pub page_size: u64,
    pub versioned_sealing: bool,
    pub memory_mib: u64,
    capabilities: Vec<Capability>,
    seen: Vec<&'a [u8]>,
}

impl Default for Properties<'_> {
    fn default() -> Self {
        Self {
            name: None,
            page_size: 4 * KIB,
            versioned_sealing: false,
            memory_mib: 0,
            capabilities: Vec::new(),
            seen: Vec::new(),
        }
    }
}

impl<'a> Properties<'a> {
    pub fn has(&self, capability: Capability) -> bool {
        self.capabilities.contains(&capability)
    }

    pub(super) fn add(&mut self, Property { key, value, .. }: Property<'a>) -> Result<(), Refusal> {
        let text = str::from_utf8(value).unwrap_or_default();
        let outcome = match key {
            _ if self.seen.contains(&key) => Err("is there twice"),
            b"com.android.virt.cap" => {
                text.split('|').try_for_each(|name| self.add_capability(name))
            }
            b"com.android.virt.name" => self.set_name(text),
            b"com.android.virt.page_size" => self.set_page_size(text),
            b"pvmfw.sealing" => self.set_sealing(text),
            _ if key == MEMORY_PROPERTY.as_bytes() => self.set_memory(text),
            _ => return Ok(()),
        };
        self.seen.push(key);
        outcome.map_err(|why| {
            unverified(
                Cause::PropertyInvalid,
                &format_args!("the property {} {why}", key.escape_ascii()),
            )
        })
    }

    fn add_capability(&mut self, name: &str) -> Result<(), &'static str> {
        let capability = match name {
            "remote_attest" => Capability::RemoteAttest,
            "secretkeeper_protection" => Capability::SecretkeeperProtection,
            "trusty_security_vm" => Capability::TrustySecurityVm,
            "supports_uefi_boot" => Capability::SupportsUefiBoot,
            _ => return Err("names an unknown capability"),
        };
        if self.has(capability) {
            return Err("names a capability twice");
        }
        self.capabilities.push(capability);
        Ok(())
    }

    fn set_name(&mut self, text: &'a str) -> Result<(), &'static str> {
        self.name = Some(text).filter(|text| (1..=MAX_NAME_SIZE).contains(&text.len()));
        self.name.map(drop).ok_or("is not 1 to 1024 bytes of UTF-8")
    }

    fn set_page_size(&mut self, text: &str) -> Result<(), &'static str> {
        let kib = text.parse::<u64>().ok().filter(|&kib| kib > 0 && kib.is_multiple_of(4));
        self.page_size =
            kib.and_then(|kib| kib.checked_mul(KIB)).ok_or("is not a multiple of 4 above 0")?;
        Ok(())
    }

    fn set_memory(&mut self, text: &str) -> Result<(), &'static str> {
        self.memory_mib = text.parse().or(Err("is not a number of MiB"))?;
        Ok(())
    }

    fn set_sealing(&mut self, text: &str) -> Result<(), &'static str> {
        self.versioned_sealing = text == "versioned";
        self.versioned_sealing.then_some(()).ok_or("is not \"versioned\"")
    }
}
