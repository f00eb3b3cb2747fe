//! Linux's KVM. It is called pKVM where it runs this VM as a protected one.

use super::{Backend, PhysicalStream, Sharing, Tokens, pkvm_calls};
use crate::{Conduit, Error, call};

pub const UID: u128 = 0x28b46fb6_2ec5_11e9_a9ca_4b564d003a74;

const MMIO_TOKEN: u32 = 0xc600_0012;
const DMA_TOKEN: u32 = 0xc600_001b;

/// Only a protected VM has the calls that share memory.
pub fn probe(conduit: &dyn Conduit) -> Result<Backend, Error> {
    let backend = pkvm_calls::probe(conduit, None)?;
    let (name, tokens) = match backend.sharing {
        Sharing::OnRequest(_) => ("pKVM", Some(&TOKENS)),
        _ => ("KVM, unprotected", None),
    };
    Ok(Backend { name, tokens, ..backend })
}

/// Android's pKVM has these calls, and mainline Linux does not.
static TOKENS: Tokens = Tokens { are_offered, mmio, dma };

fn are_offered(conduit: &dyn Conduit) -> bool {
    call(conduit, MMIO_TOKEN, 0)[0] as i32 != pkvm_calls::NOT_SUPPORTED
}

fn mmio(conduit: &dyn Conduit, address: u64) -> Option<u64> {
    let [status, token, ..] = call(conduit, MMIO_TOKEN, address);
    (status == 0).then_some(token)
}

fn dma(conduit: &dyn Conduit, pviommu: u32, stream: u32) -> Option<PhysicalStream> {
    let [status, token, stream, _] =
        conduit.call(DMA_TOKEN, [pviommu.into(), stream.into(), 0, 0, 0, 0]);
    (status == 0).then_some((token, stream))
}
