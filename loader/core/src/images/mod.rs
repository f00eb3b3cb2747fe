//! What the loader takes out of Android's images: the kernel, and this board's tree and overlays,
//! all unpacked. Only verified bytes are parsed, unless the device is unlocked.

mod dtbo;
mod identity;
mod kernel;
mod trees;
mod unpack;

pub use android_images::boot::Boot;
pub use android_images::vendor_boot::VendorBoot;

pub use self::dtbo::{Entry, Selection, overlays};
pub use self::identity::Identity;
pub use self::kernel::place;
pub use self::trees::{all_trees, base_tree};
