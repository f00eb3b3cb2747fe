//! Whether Linux can do DMA in a protected VM. The host cannot read the guest's memory there, so
//! virtio needs a pool of bounce buffers, and code that asks pKVM to share that pool with the host.

use serde_json::{Value, json};
use terminal::{Code, Concerns};

use super::linux::{Linux, Source};

const POOL: &str = "DMA_RESTRICTED_POOL";
const DRIVER: &str = "ARM_PKVM_GUEST";
/// The first mainline Linux with [`DRIVER`].
const DRIVER_SINCE: (u32, u32) = (6, 12);
/// The `compatible` of the pool's node, which a kernel holds exactly if it has [`POOL`].
const POOL_STRING: &str = "restricted-dma-pool";

/// Returns the finding for the JSON. A kernel that is not able is refused if the guest `has_disks`.
pub fn check(linux: &Linux<'_>, has_disks: bool, found: &mut Concerns) -> Value {
    let (pool, sharing) = (has_pool(linux), can_share(linux));
    let needs = [(POOL, Some(pool)), (DRIVER, sharing)].into_iter();
    let missing: Vec<_> =
        needs.filter(|it| it.1 == Some(false)).map(|it| format!("CONFIG_{}", it.0)).collect();
    let (source, going_by) = linux.source.names();
    if !missing.is_empty() {
        let more = match sharing {
            None => format!(", and perhaps CONFIG_{DRIVER}"),
            Some(false) if is_before_the_driver(linux) => {
                format!(". Linux has {DRIVER} only since 6.12")
            }
            Some(_) => String::new(),
        };
        let message = format!(
            "this kernel cannot do DMA in a protected VM, so no virtio device works there: going \
             by {going_by}, it lacks {}{more}. `./x kernel` builds one that can; see docs/kernel.md",
            missing.join(" and ")
        );
        found.danger_if(has_disks, Code::NoProtectedDma, message);
    } else if sharing.is_none() {
        let message = format!(
            "cannot tell whether this kernel can do DMA in a protected VM: its strings show \
             CONFIG_{POOL}, but not whether it has CONFIG_{DRIVER}; give its configuration with \
             --kernel-config"
        );
        found.warning(Code::Unchecked, message);
    }
    if linux.source == Source::File && pool && !linux.has_string(POOL_STRING) {
        note!(
            "--kernel-config has CONFIG_{POOL}, and the kernel's strings show no sign of it; was \
             the kernel built from that file?"
        );
    }
    let is_able = if pool { sharing } else { Some(false) };
    json!({ "able": is_able, "missing": missing, "source": source })
}

fn has_pool(linux: &Linux<'_>) -> bool {
    match linux.config {
        Some(_) => linux.option(POOL) == Some(true),
        None => linux.has_string(POOL_STRING),
    }
}

/// Whether the kernel shares its pool with the host. `None` if its strings do not tell.
fn can_share(linux: &Linux<'_>) -> Option<bool> {
    if let Some(is_on) = linux.option(DRIVER) {
        return Some(is_on);
    }
    // Android's older kernels always share, in arch/arm64/mm. They select ARCH_HAS_MEM_ENCRYPT, as
    // mainline does only since it has the driver, and they know the argument `ioremap_guard`.
    if is_before_the_driver(linux)
        && (linux.option("ARCH_HAS_MEM_ENCRYPT") == Some(true) || linux.has_string("ioremap_guard"))
    {
        return Some(true);
    }
    if linux.config.is_some() {
        return Some(false);
    }
    // The driver prints nothing, but its WARN_ON leaves its file's name in a kernel that keeps such
    // names. The file that it plugs into is in every kernel, and shows whether this one does.
    if linux.has_string("arm-pkvm-guest.c") {
        return Some(true);
    }
    let would_show = linux.has_string("arch/arm64/mm/mem_encrypt.c");
    (would_show || is_before_the_driver(linux)).then_some(false)
}

fn is_before_the_driver(linux: &Linux<'_>) -> bool {
    linux.series().is_some_and(|series| series < DRIVER_SINCE)
}
