//! A VM of one CPU and a GICv3.

use anyhow::{Context, Result};
use kvm_bindings::*;
use kvm_ioctls::{Cap, Kvm, VcpuFd, VmFd};

use crate::memory::Memory;

const PROTECTED: u64 = 1 << 31;
const ADDRESS_BITS: u64 = 40;
const DISTRIBUTOR: u64 = 0x3fff_0000;
const REDISTRIBUTOR: u64 = DISTRIBUTOR - 0x2_0000;

/// Makes a VM that starts at `pc`, with `x0` in that register. `memory` must outlast the VM.
pub fn create(protected: bool, memory: &Memory, pc: u64, x0: u64) -> Result<(VmFd, VcpuFd)> {
    let kvm = Kvm::new()?;
    let kind = if protected { PROTECTED | ADDRESS_BITS } else { ADDRESS_BITS };
    let vm = kvm.create_vm_with_type(kind).context("KVM_CREATE_VM")?;
    // SAFETY: The mapping is never removed, and nothing else is in the VM's address space.
    unsafe { vm.set_user_memory_region(memory.region()) }?;

    let cpu = vm.create_vcpu(0)?;
    let mut init = kvm_vcpu_init::default();
    vm.get_preferred_target(&mut init)?;
    init.features[0] |= 1 << KVM_ARM_VCPU_PSCI_0_2;
    // A protected guest sees pointer authentication in its ID registers even if it is not enabled.
    if kvm.check_extension(Cap::ArmPtrAuthAddress) {
        init.features[0] |= 1 << KVM_ARM_VCPU_PTRAUTH_ADDRESS | 1 << KVM_ARM_VCPU_PTRAUTH_GENERIC;
    }
    cpu.vcpu_init(&init)?;
    for (offset, value) in [(0, x0), (std::mem::offset_of!(user_pt_regs, pc), pc)] {
        let id =
            KVM_REG_ARM64 | KVM_REG_SIZE_U64 | u64::from(KVM_REG_ARM_CORE) | (offset / 4) as u64;
        cpu.set_one_reg(id, &value.to_le_bytes())?;
    }
    add_gic(&vm).context("the GIC")?;
    Ok((vm, cpu))
}

fn add_gic(vm: &VmFd) -> Result<()> {
    let mut device =
        kvm_create_device { type_: kvm_device_type_KVM_DEV_TYPE_ARM_VGIC_V3, fd: 0, flags: 0 };
    let gic = vm.create_device(&mut device)?;
    for (group, attribute, value) in [
        (KVM_DEV_ARM_VGIC_GRP_ADDR, KVM_VGIC_V3_ADDR_TYPE_DIST, DISTRIBUTOR),
        (KVM_DEV_ARM_VGIC_GRP_ADDR, KVM_VGIC_V3_ADDR_TYPE_REDIST, REDISTRIBUTOR),
        (KVM_DEV_ARM_VGIC_GRP_CTRL, KVM_DEV_ARM_VGIC_CTRL_INIT, 0),
    ] {
        let addr = (&raw const value).expose_provenance() as u64;
        gic.set_device_attr(&kvm_device_attr { flags: 0, group, attr: attribute.into(), addr })?;
    }
    Ok(())
}
