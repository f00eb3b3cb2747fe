//! QEMU's `virt` machine with `gic-version=3`.
//!
//! Left out are fw-cfg, the flash, the GPIO block, the platform bus and virtio over MMIO: each is
//! more for the host to attack a guest with, and PCI serves for disks.

use super::{Device, Gic, LEVEL_HIGH, PPI, Pci, Reg, SPI, Table};

const CONSOLE: u64 = 0x900_0000;
const UART: &str = "pl011@9000000";

pub(super) static TABLE: Table = Table {
    name: "qemu-virt",
    console: CONSOLE,
    failure_port: None,
    uarts: &[UART],
    gic: Gic {
        name: "intc@8000000",
        distributor: Reg::Fixed(0x800_0000, 0x1_0000),
        redistributors: Reg::Fixed(0x80a_0000, 0xf6_0000),
        its_name: "its@8080000",
        its: Reg::Fixed(0x808_0000, 0x2_0000),
    },
    ppi_cpu_mask: false,
    clock: ("apb-pclk", 24_000_000),
    devices: &[
        Device::timer(&[
            [PPI, 13, LEVEL_HIGH],
            [PPI, 14, LEVEL_HIGH],
            [PPI, 11, LEVEL_HIGH],
            [PPI, 10, LEVEL_HIGH],
        ]),
        Device::PMU,
        Device {
            reg: Some(Reg::Fixed(CONSOLE, 0x1000)),
            interrupts: &[[SPI, 1, LEVEL_HIGH]],
            clocks: &["uartclk", "apb_pclk"],
            ..Device::new(UART, &["arm,pl011", "arm,primecell"])
        },
        Device {
            reg: Some(Reg::Fixed(0x901_0000, 0x1000)),
            interrupts: &[[SPI, 2, LEVEL_HIGH]],
            clocks: &["apb_pclk"],
            ..Device::new("pl031@9010000", &["arm,pl031", "arm,primecell"])
        },
    ],
    pci: Pci {
        compatible: "pci-host-ecam-generic",
        // The second is that of `highmem=off`.
        configuration: &[(0x1000_0000, 255), (0x100_0000, 15)],
        function_size: 4096,
        has_io_window: true,
        assigns_bars: false,
        slot_mask: 0x1800,
        pins: 1..=4,
        spis: 3..=6,
        maps_msis: true,
    },
    needs_bounce_buffers: false,
};
