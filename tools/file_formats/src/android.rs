//! Android's images, under the names that the commands use. `android_images` has the formats.

pub use android_images::boot::{Boot, MAGIC as BOOT_MAGIC, write as boot};
pub use android_images::dtbo::{overlays as dtbo_entries, write as dtbo};
pub use android_images::vendor_boot::{VendorBoot, write as vendor_boot};
