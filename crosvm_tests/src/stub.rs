//! Enters the firmware at an address, and with registers, that a test chooses.

use pvmfw_core::Platform;

/// Code that fills every register with a pattern, sets x0, and jumps.
#[derive(Clone, Copy, Debug)]
pub struct Stub {
    /// The value of x0.
    pub tree: u64,
    /// Where to jump.
    pub entry: u64,
    /// The platform that the stub writes into the firmware's slot before it jumps, since `run`
    /// would not start an image for another VMM.
    pub platform: Platform,
}

impl Stub {
    /// Where the stub is loaded: in QEMU's RAM, below the firmware.
    pub const ADDRESS: u64 = 0x4100_0000;

    /// Enters the firmware at its proper place.
    pub fn with_tree(tree: u64) -> Self {
        Self { tree, entry: linker::IMAGE.start, platform: Platform::QemuVirt }
    }

    pub(crate) fn code(self) -> Vec<u8> {
        const LITERALS: u32 = 128;
        let mut code: Vec<u32> = vec![
            0xd2a0_0609, // mov x9, #3 << 20
            0xd518_1049, // msr cpacr_el1, x9
            0xd503_3fdf, // isb
        ];
        for register in 0..31 {
            let literal =
                LITERALS + 2 * [0, 2].iter().position(|&r| r == register).unwrap_or(2) as u32;
            code.push(0x5800_0000 | (literal - code.len() as u32) << 5 | register); // ldr
        }
        code.extend((0..32).map(|vector| 0x4e08_0c20 | vector)); // dup vN.2d, x1
        code.push(0x9100_003f); // mov sp, x1
        code.push(0x5280_0003 | (self.platform as u32) << 5); // mov w3, #platform
        code.push(0xb900_1843); // str w3, [x2, #24]
        code.push(0xd61f_0040); // br x2
        code.resize(LITERALS as usize, 0);
        let literals = [self.tree, self.entry, 0xa5a5_a5a5_a5a5_a5a0].map(u64::to_le_bytes);
        code.into_iter().flat_map(u32::to_le_bytes).chain(literals.into_iter().flatten()).collect()
    }
}
