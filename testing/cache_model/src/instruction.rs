//! The A64 instructions that the model follows, besides loads and stores.

/// A `usize` is the number of the register that holds the operand.
#[derive(Clone, Copy, Debug)]
pub enum Instruction {
    /// `dc civac`
    FlushLine(usize),
    /// `ic iallu`
    DropCode,
    /// `tlbi vmalle1`
    DropTranslations,
    /// Any other `dc`, `ic` or `tlbi`.
    OtherMaintenance,
    /// `dsb nsh`, `dsb ish` or `dsb osh`
    LocalBarrier,
    /// `dsb sy`
    FullBarrier,
    /// `msr sctlr_el1`
    SetControl(usize),
    /// `hvc #0`
    Hypercall,
    /// `eret`
    Jump,
}

impl Instruction {
    pub fn decode(word: u32) -> Option<Self> {
        let register = word as usize & 31;
        Some(match word {
            0xd50b_7e20..0xd50b_7e3f => Self::FlushLine(register),
            0xd508_751f => Self::DropCode,
            0xd508_871f => Self::DropTranslations,
            // `tlbi vaae1is`. The model does not tell one translation from another.
            0xd508_8360..=0xd508_837f => return None,
            _ if word & 0xfff8_0000 == 0xd508_0000 => Self::OtherMaintenance,
            0xd503_339f | 0xd503_379f | 0xd503_3b9f => Self::LocalBarrier,
            0xd503_3f9f => Self::FullBarrier,
            0xd518_1000..=0xd518_101f => Self::SetControl(register),
            0xd400_0002 => Self::Hypercall,
            0xd69f_03e0 => Self::Jump,
            _ => return None,
        })
    }
}
