//! What the loader takes out of Android's images: the kernel and the overlays, both unpacked. Only
//! verified bytes are parsed, unless the device is unlocked.

mod dtbo;
mod kernel;
mod unpack;

pub use android_images::boot::Boot;
pub use android_images::vendor_boot::VendorBoot;

pub use self::dtbo::overlays;
pub use self::kernel::place;
