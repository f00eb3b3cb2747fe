//! crosvm on arm64.

use super::{
    Device, EDGE_RISING, Gic, Interrupt, LEVEL_HIGH, LEVEL_LOW, PPI, Pci, Reg, SPI, Table,
};

const CONSOLE: u64 = 0x3f8;
const FAILURE_PORT: u64 = 0x2f8;
const UARTS: [&str; 4] = ["uart@3f8", "uart@2f8", "uart@3e8", "uart@2e8"];
const DISTRIBUTOR: u64 = 0x3fff_0000;
const CPUFREQ: u64 = 0x104_0000;

pub(super) static TABLE: Table = Table {
    name: "crosvm",
    console: CONSOLE,
    failure_port: Some(FAILURE_PORT),
    uarts: &UARTS,
    gic: Gic {
        name: "intc",
        distributor: Reg::Fixed(DISTRIBUTOR, 0x1_0000),
        redistributors: Reg::PerCpuBelow(DISTRIBUTOR, 0x2_0000),
        its_name: "msic",
        its: Reg::Fixed(0x4000_0000, 0x2_0000),
    },
    ppi_cpu_mask: true,
    clock: ("pclk@3M", 3_141_592),
    devices: &[
        Device::timer(&[
            [PPI, 13, LEVEL_LOW],
            [PPI, 14, LEVEL_LOW],
            [PPI, 11, LEVEL_LOW],
            [PPI, 10, LEVEL_LOW],
        ]),
        Device::PMU,
        // Linux numbers them in this order, and Microdroid reports its failures on ttyS1.
        uart(UARTS[0], CONSOLE, &[[SPI, 0, EDGE_RISING]]),
        uart(UARTS[1], FAILURE_PORT, &[[SPI, 2, EDGE_RISING]]),
        uart(UARTS[2], 0x3e8, &[[SPI, 0, EDGE_RISING]]),
        uart(UARTS[3], 0x2e8, &[[SPI, 2, EDGE_RISING]]),
        Device {
            reg: Some(Reg::Fixed(0x2000, 0x1000)),
            interrupts: &[[SPI, 1, LEVEL_HIGH]],
            clocks: &["apb_pclk"],
            constants: &[("arm,primecell-periphid", &0x4_1030u32.to_be_bytes())],
            ..Device::new("rtc@2000", &["arm,primecell"])
        },
        Device {
            reg: Some(Reg::Fixed(0x3000, 0x1000)),
            interrupts: &[[PPI, 15, EDGE_RISING]],
            // crosvm raises this one since June 2024, which is after Android 15.0 branched.
            interrupts_are_optional: true,
            settings: &[("clock-frequency", 1..=100), ("timeout-sec", 1..=600)],
            ..Device::new("vmwdt@3000", &["qemu,vcpu-stall-detector"])
        },
        // Without frequency tables the node is there all the same, with no registers.
        cpufreq(&["virtual,kvm-cpufreq"], None),
        cpufreq(&["virtual,kvm-cpufreq"], Some(Reg::PerCpu(CPUFREQ, 8))),
        cpufreq(&["virtual,android-v-only-cpufreq"], None),
        cpufreq(&["virtual,android-v-only-cpufreq"], Some(Reg::PerCpu(CPUFREQ, 8))),
        cpufreq(&["qemu,virtual-cpufreq"], Some(Reg::PerCpu(CPUFREQ, 0x1000))),
    ],
    pci: Pci {
        compatible: "pci-host-cam-generic",
        configuration: &[(0x100_0000, 0)],
        function_size: 256,
        has_io_window: false,
        assigns_bars: true,
        slot_mask: 0xf800,
        pins: 1..=1,
        spis: 4..=987,
        maps_msis: false,
    },
    needs_bounce_buffers: true,
};

const fn uart(name: &'static str, address: u64, interrupts: &'static [Interrupt; 1]) -> Device {
    const CONSTANTS: &[(&str, &[u8])] = &[("clock-frequency", &1_843_200u32.to_be_bytes())];
    Device {
        reg: Some(Reg::Fixed(address, 8)),
        interrupts,
        constants: CONSTANTS,
        ..Device::new(name, &["ns16550a"])
    }
}

const fn cpufreq(compatible: &'static [&'static str; 1], reg: Option<Reg>) -> Device {
    Device { reg, ..Device::new("cpufreq", compatible) }
}
