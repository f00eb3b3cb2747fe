//! What each VMM's machine looks like. A platform is a table: the code that checks the host's tree
//! and writes the guest's knows none of them by name.

mod crosvm;
mod qemu_virt;

use core::fmt;
use core::ops::RangeInclusive;

/// A VMM that the firmware can run under. The numbers are stored in the [`Slot`](crate::Slot).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Platform {
    /// crosvm.
    Crosvm = 0,
    /// QEMU's `virt` machine with a GICv3.
    QemuVirt = 1,
}

impl Platform {
    /// Every platform, in the order of their numbers.
    pub const ALL: &[Self] = &[Self::Crosvm, Self::QemuVirt];

    /// The name on a command line.
    pub const fn name(self) -> &'static str {
        self.table().name
    }

    /// The address of the console's transmit register.
    pub const fn console(self) -> u64 {
        self.table().console
    }

    /// The address of a second UART, whose whole output the host takes as the reason of a refusal.
    /// It is in the same page as the console.
    pub const fn failure_port(self) -> Option<u64> {
        self.table().failure_port
    }

    pub(crate) const fn table(self) -> &'static Table {
        match self {
            Self::Crosvm => &crosvm::TABLE,
            Self::QemuVirt => &qemu_virt::TABLE,
        }
    }
}

impl fmt::Display for Platform {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// One VMM's machine. docs/porting.md says how to add one.
pub(crate) struct Table {
    pub name: &'static str,
    pub console: u64,
    pub failure_port: Option<u64>,
    /// The names of those `devices` that are UARTs, with the console first.
    pub uarts: &'static [&'static str],
    pub gic: Gic,
    /// Whether the flags of a PPI, an interrupt that each CPU has for itself, carry a mask of the
    /// first eight CPUs.
    pub ppi_cpu_mask: bool,
    /// The node's name and the frequency of the clock that PrimeCell devices need.
    pub clock: (&'static str, u32),
    /// In the order in which the guest's tree lists them.
    pub devices: &'static [Device],
    pub pci: Pci,
    /// Whether the host's tree must have a pool of bounce buffers, which PCI then uses.
    pub needs_bounce_buffers: bool,
}

/// A `reg` of one range.
#[derive(Clone, Copy)]
pub(crate) enum Reg {
    /// An address and a size.
    Fixed(u64, u64),
    /// An address, and a size for each CPU.
    PerCpu(u64, u64),
    /// An end address, and a size for each CPU below it.
    PerCpuBelow(u64, u64),
}

impl Reg {
    /// The address and the size. The CPUs are few enough that nothing wraps.
    pub fn resolve(self, cpus: usize) -> [u64; 2] {
        let all = |each: u64| each.saturating_mul(cpus as u64);
        match self {
            Self::Fixed(address, size) => [address, size],
            Self::PerCpu(address, each) => [address, all(each)],
            Self::PerCpuBelow(end, each) => [end.saturating_sub(all(each)), all(each)],
        }
    }
}

/// The interrupt controller, with the names of its nodes in the guest's tree.
pub(crate) struct Gic {
    pub name: &'static str,
    pub distributor: Reg,
    pub redistributors: Reg,
    pub its_name: &'static str,
    pub its: Reg,
}

/// The three cells of a GIC interrupt: [`SPI`] (shared) or [`PPI`] (for each CPU), number, and
/// trigger.
pub(crate) type Interrupt = [u32; 3];
pub(crate) const SPI: u32 = 0;
pub(crate) const PPI: u32 = 1;
const EDGE_RISING: u32 = 1;
pub(crate) const LEVEL_HIGH: u32 = 4;
const LEVEL_LOW: u32 = 8;

/// A device whose node is all constants, but for a few bounded numbers.
pub(crate) struct Device {
    pub name: &'static str,
    /// A host's node is this device if its first `compatible` is the first of these.
    pub compatible: &'static [&'static str],
    pub reg: Option<Reg>,
    pub interrupts: &'static [Interrupt],
    /// Whether the host may leave out `interrupts` altogether. The guest's node then has none.
    pub interrupts_are_optional: bool,
    /// The names under which it takes the platform's clock.
    pub clocks: &'static [&'static str],
    /// Further properties that the guest's node gets, whatever the host's has.
    pub constants: &'static [(&'static str, &'static [u8])],
    /// The properties of one cell that the host chooses, within these bounds.
    pub settings: &'static [(&'static str, RangeInclusive<u32>)],
    /// Whether a host's tree without this device is refused.
    pub required: bool,
}

impl Device {
    const fn new(name: &'static str, compatible: &'static [&'static str]) -> Self {
        Self {
            name,
            compatible,
            reg: None,
            interrupts: &[],
            interrupts_are_optional: false,
            clocks: &[],
            constants: &[],
            settings: &[],
            required: false,
        }
    }

    const fn timer(interrupts: &'static [Interrupt; 4]) -> Self {
        let constants: &[(&str, &[u8])] = &[("always-on", &[])];
        Self { interrupts, constants, required: true, ..Self::new("timer", &["arm,armv8-timer"]) }
    }

    const PMU: Self =
        Self { interrupts: &[[PPI, 7, LEVEL_HIGH]], ..Self::new("pmu", &["arm,armv8-pmuv3"]) };
}

/// The PCI host bridge. Its addresses are the host's choice, within these rules.
pub(crate) struct Pci {
    pub compatible: &'static str,
    /// The sizes that the configuration space may have, each with the last bus that it then holds.
    pub configuration: &'static [(u64, u32)],
    /// How much of the configuration space each function has.
    pub function_size: u16,
    pub has_io_window: bool,
    /// Whether the VMM gives each device its addresses. If not, the guest must be free to.
    pub assigns_bars: bool,
    /// The address bits that select a slot in the interrupt map.
    pub slot_mask: u32,
    /// The pins that the map may route, from INTA as 1.
    pub pins: RangeInclusive<u32>,
    /// The SPIs that the pins may go to. No other device of the platform has one of them.
    pub spis: RangeInclusive<u32>,
    /// Whether the ITS is named by `msi-map`, not by `msi-parent`.
    pub maps_msis: bool,
}
