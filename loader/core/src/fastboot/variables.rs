//! The variables that `fastboot getvar` reads.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use super::logical::{SUPER, Super};
use super::policy::{Action, Rule, permit};
use super::{Fastboot, reply};
use crate::Result;
use crate::avb_ops::AvbOps;
use crate::board::Driver;
use crate::board::wire::Port;
use crate::misc::{BootSlot, BootSlots};

type List = Vec<(String, String)>;

impl Fastboot<'_, '_> {
    pub(super) fn getvar(&mut self, name: &str, port: &dyn Port) -> Result<String> {
        let is_limited = permit(self.board, Action::Getvar)? == Rule::Limited;
        let mut all = self.common_variables()?;
        if !is_limited {
            all.extend(self.identifying_variables()?);
        }
        if name == "all" {
            all.iter()
                .try_for_each(|(name, value)| reply(port, "INFO", &format!("{name}:{value}")))?;
            return Ok(String::new());
        }
        let found = all.into_iter().find(|it| it.0 == name).map(|it| it.1);
        found.ok_or_else(|| {
            fault!(
                BadCommand,
                "there is no such variable{}",
                if is_limited { " while the device is locked" } else { "" }
            )
        })
    }

    /// The variables that every state shows.
    fn common_variables(&mut self) -> Result<List> {
        let (slots, is_unlocked) =
            (BootSlots::read(self.drive)?, Driver::new(self.board, [0; 32]).is_unlocked()?);
        let plain = [
            ("version", "0.4".into()),
            ("product", "pvmfw".into()),
            ("secure", yes_or_no(!is_unlocked)),
            ("unlocked", yes_or_no(is_unlocked)),
            ("is-userspace", yes_or_no(self.is_userspace)),
            ("max-download-size", format!("{:#x}", self.buffer.len())),
            ("current-slot", slots.ranked()[0].to_string()),
            ("slot-count", "2".into()),
        ];
        let mut all: List = plain.map(|(name, value)| (name.into(), value)).into();
        for (slot, state) in BootSlot::ALL.map(|slot| (slot, slots.get(slot))) {
            all.push((format!("slot-successful:{slot}"), yes_or_no(state.is_successful)));
            all.push((format!("slot-unbootable:{slot}"), yes_or_no(!state.is_bootable())));
            all.push((format!("slot-retry-count:{slot}"), state.tries.to_string()));
        }
        Ok(all)
    }

    /// The variables that a locked device keeps back, since they tell it from other devices.
    fn identifying_variables(&mut self) -> Result<List> {
        let fuses = self.board.fuses()?;
        let mut all = Vec::from([
            ("version-bootloader".into(), env!("CARGO_PKG_VERSION").into()),
            ("serialno".into(), hex::encode(fuses.serial_number)),
            ("lifecycle".into(), fuses.lifecycle.to_string()),
            ("super-partition-name".into(), SUPER.into()),
        ]);
        // A damaged `super` has no partitions, and can still be flashed or erased.
        let logical = Super::read(self.drive).map(|all| all.sizes()).unwrap_or_default();
        let physical = self.drive.partitions().iter().map(|it| (&it.name, it.size, false));
        for (name, size, is_logical) in
            physical.chain(logical.iter().map(|(name, size)| (name, *size, true)))
        {
            match name.strip_suffix("_a") {
                Some(base) => all.push((format!("has-slot:{base}"), yes_or_no(true))),
                None if !name.ends_with("_b") => {
                    all.push((format!("has-slot:{name}"), yes_or_no(false)))
                }
                None => {}
            }
            all.push((format!("partition-size:{name}"), format!("{size:#x}")));
            all.push((format!("partition-type:{name}"), "raw".into()));
            all.push((format!("is-logical:{name}"), yes_or_no(is_logical)));
        }
        Ok(all)
    }
}

fn yes_or_no(is_so: bool) -> String {
    if is_so { "yes" } else { "no" }.into()
}
