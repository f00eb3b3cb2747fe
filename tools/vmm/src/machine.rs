//! The parts of a VM that KVM provides: its CPUs and its interrupt controller, a GICv3.

use std::sync::Arc;

use anyhow::{Context, Result};
use kvm_bindings::*;
use kvm_ioctls::{Cap, Kvm, VcpuFd, VmFd};
use linker::IMAGE;

use crate::memory::Memory;

const PROTECTED: u64 = 1 << 31;
const ADDRESS_BITS: u64 = 40;
const DISTRIBUTOR: u64 = 0x3fff_0000;
/// Each CPU has a redistributor of this size. They lie just below the distributor.
const REDISTRIBUTOR_SIZE: u64 = 0x2_0000;
/// The GIC's number for the first shared interrupt (SPI).
const FIRST_SPI: u32 = 32;

/// Makes an empty VM. This fails if it is to be protected, and the host cannot do that.
pub fn open(is_protected: bool) -> Result<(Kvm, VmFd)> {
    let kvm = Kvm::new().context("cannot open /dev/kvm")?;
    let vm = if is_protected {
        kvm.create_vm_with_type(PROTECTED | ADDRESS_BITS).context(
            "KVM makes no protected VM; that takes Linux 7.1 or later with kvm-arm.mode=protected",
        )?
    } else {
        kvm.create_vm_with_type(ADDRESS_BITS).context("KVM makes no VM")?
    };
    Ok((kvm, vm))
}

/// Makes a VM whose first CPU starts in the firmware, with `tree` in x0. The guest starts the
/// others.
#[allow(unsafe_code)]
pub fn create(
    is_protected: bool,
    memory: &'static Memory,
    cpus: u64,
    tree: u64,
) -> Result<(Arc<VmFd>, Vec<VcpuFd>)> {
    let (kvm, vm) = open(is_protected)?;
    // SAFETY: The mapping lasts as long as the process, and the VM has no other region.
    unsafe { vm.set_user_memory_region(memory.region()?) }.context("KVM refuses the memory")?;

    let add = |index| add_cpu(&kvm, &vm, index).with_context(|| format!("KVM refuses CPU {index}"));
    let all = (0..cpus).map(add).collect::<Result<Vec<_>>>()?;
    for (offset, value) in [(0, tree), (std::mem::offset_of!(user_pt_regs, pc), IMAGE.start)] {
        let id =
            KVM_REG_ARM64 | KVM_REG_SIZE_U64 | u64::from(KVM_REG_ARM_CORE) | (offset / 4) as u64;
        all.first().context("the VM has no CPU")?.set_one_reg(id, &value.to_le_bytes())?;
    }
    add_gic(&vm, cpus).context("KVM makes no GICv3")?;
    Ok((Arc::new(vm), all))
}

/// Has Android's hypervisor copy its own firmware to `address`, and start the VM there.
pub fn use_hypervisor_firmware(vm: &VmFd, address: u64) -> Result<()> {
    /// `KVM_CAP_ARM_PROTECTED_VM`. With no flags, it takes the firmware's address.
    const CAPABILITY: u32 = 0xffba_dab1;
    vm.enable_cap(&kvm_enable_cap {
        cap: CAPABILITY,
        args: [address, 0, 0, 0],
        ..Default::default()
    })
    .context(
        "the host's hypervisor has no firmware to load. Only Android's kernels load one, and \
             they wipe it unless they have an IOMMU driver for pKVM, such as ARM_SMMU_V3_PKVM",
    )
}

fn add_cpu(kvm: &Kvm, vm: &VmFd, index: u64) -> Result<VcpuFd> {
    let cpu = vm.create_vcpu(index)?;
    let mut init = kvm_vcpu_init::default();
    vm.get_preferred_target(&mut init)?;
    init.features[0] |= 1 << KVM_ARM_VCPU_PSCI_0_2 | u32::from(index > 0) << KVM_ARM_VCPU_POWER_OFF;
    // A protected guest sees pointer authentication in its ID registers even if it is not enabled.
    if kvm.check_extension(Cap::ArmPtrAuthAddress) {
        init.features[0] |= 1 << KVM_ARM_VCPU_PTRAUTH_ADDRESS | 1 << KVM_ARM_VCPU_PTRAUTH_GENERIC;
    }
    cpu.vcpu_init(&init)?;
    Ok(cpu)
}

fn add_gic(vm: &VmFd, cpus: u64) -> Result<()> {
    let mut device =
        kvm_create_device { type_: kvm_device_type_KVM_DEV_TYPE_ARM_VGIC_V3, fd: 0, flags: 0 };
    let gic = vm.create_device(&mut device)?;
    let redistributors = DISTRIBUTOR - cpus * REDISTRIBUTOR_SIZE;
    for (group, attribute, value) in [
        (KVM_DEV_ARM_VGIC_GRP_ADDR, KVM_VGIC_V3_ADDR_TYPE_DIST, DISTRIBUTOR),
        (KVM_DEV_ARM_VGIC_GRP_ADDR, KVM_VGIC_V3_ADDR_TYPE_REDIST, redistributors),
        (KVM_DEV_ARM_VGIC_GRP_CTRL, KVM_DEV_ARM_VGIC_CTRL_INIT, 0),
    ] {
        let addr = (&raw const value).expose_provenance() as u64;
        gic.set_device_attr(&kvm_device_attr { flags: 0, group, attr: attribute.into(), addr })?;
    }
    Ok(())
}

/// A device's interrupt line.
pub(crate) struct Interrupt {
    pub vm: Arc<VmFd>,
    pub spi: u32,
}

impl Interrupt {
    pub fn set(&self, is_high: bool) -> Result<(), kvm_ioctls::Error> {
        let line = KVM_ARM_IRQ_TYPE_SPI << KVM_ARM_IRQ_TYPE_SHIFT | (FIRST_SPI + self.spi);
        self.vm.set_irq_line(line, is_high)
    }
}

/// A UART's interrupt is an edge.
impl vm_superio::Trigger for Interrupt {
    type E = kvm_ioctls::Error;

    fn trigger(&self) -> Result<(), Self::E> {
        self.set(true).and_then(|()| self.set(false))
    }
}
