//! Keys whose private half anyone can read.

use avb::PublicKey;
use terminal::{Code, Concerns};

const AVB: &str = "AOSP's external/avb/test/data";
const VIRTUALIZATION: &str = "AOSP's packages/modules/Virtualization";
const OURS: &str = "pvmfw's testing/vectors/keys";

/// Each key's ID, the name of its file, and where that is.
const KEYS: [(&str, &str, &str); 19] = [
    ("22de3994532196f6", "testkey_rsa2048.pem", AVB),
    ("7728e30f50bfa5ce", "testkey_rsa4096.pem", AVB),
    ("e15e2365469ce672", "testkey_rsa8192.pem", AVB),
    ("ce464c0fefc02376", "testkey_cert_pik.pem", AVB),
    ("86b04a9d62807fda", "testkey_cert_prk.pem", AVB),
    ("7ec02ee1be696366", "testkey_cert_psk.pem", AVB),
    ("c608ffa5e7ee9298", "testkey_cert_puk.pem", AVB),
    ("ca339b6e842c6368", "com.android.virt.pem", VIRTUALIZATION),
    ("1acfe450db4e1e7c", "test.com.android.virt.pem", VIRTUALIZATION),
    ("25288df865489de8", "test2.com.android.virt.pem", VIRTUALIZATION),
    ("670033b1be109b5e", "com.android.compos.pem", VIRTUALIZATION),
    ("b50b0a53034965bb", "com.android.microfuchsia.pem", VIRTUALIZATION),
    ("982efec1e62a9b9b", "tests/authfs/testdata/key.pem", VIRTUALIZATION),
    ("2e07e3d3de22c52d", "rsa2048.pem", OURS),
    ("6b517762f006cac5", "rsa4096.pem", OURS),
    ("4ed80788e87e33e7", "rsa8192.pem", OURS),
    ("4b5740ffb41a2251", "other4096.pem", OURS),
    ("3578de915ac313d6", "mldsa65.pem", OURS),
    ("44211fc9dcd4ec72", "mldsa87.pem", OURS),
];

/// Adds the danger of this key in AVB's format, if it is a published one.
pub fn check_published(key: &[u8], found: &mut Concerns) {
    let id = PublicKey::parse(key).map(|key| key.id()).unwrap_or_default();
    if let Some((id, name, place)) = KEYS.into_iter().find(|row| row.0 == id) {
        found.danger(
            Code::PublishedKey,
            format!(
                "key {id} is a published test key, {name} in {place}, so anyone can sign with it; \
                 `pvmfw-tool keygen` makes one of your own"
            ),
        );
    }
}
