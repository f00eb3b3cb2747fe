//! A digest is that of a salt and then a file, so a file whose start has moved into the salt has
//! the same one.

use avb::HashAlgorithm;
use avb::sign::{Builder, append_footer};
use bcc_handover::{Cdi, Certificate, Handover};
use sha2::{Digest, Sha512};
use test_support::vector;

use crate::vm::{KEY, Vm};

const INITRD: &[u8] = b"an initrd";
/// How many bytes of the kernel, and of the initrd, move into its salt.
const MOVES: [[usize; 2]; 4] = [[64, 0], [128, 0], [0, 3], [64, 3]];

/// The salt and the rest, of the kernel and of the initrd.
fn split([of_kernel, of_initrd]: [usize; 2]) -> [(Vec<u8>, Vec<u8>); 2] {
    [(&vector("guest/kernel-unsigned.bin")[..], of_kernel), (INITRD, of_initrd)]
        .map(|(file, at)| (file[..at].into(), file[at..].into()))
}

/// The handover of an updatable guest, whose secrets are the same at each boot.
fn handover(moved: [usize; 2], command_line: Option<&str>) -> Vec<u8> {
    let [(kernel_salt, mut kernel), (initrd_salt, initrd)] = split(moved);
    let mut vbmeta = Builder::new(HashAlgorithm::Sha256);
    vbmeta.hash("boot", &kernel_salt, &kernel).hash("initrd_normal", &initrd_salt, &initrd);
    vbmeta.property("com.android.virt.name", b"web").property("pvmfw.sealing", b"versioned");
    if let Some(text) = command_line {
        vbmeta.command_line(text);
    }
    append_footer(&mut kernel, &vbmeta.sign(&KEY).unwrap());
    Vm::crosvm().guest(kernel, Some(initrd)).plan().handover.to_vec()
}

/// The guest's certificate, CDI_attest and CDI_seal.
fn read(bytes: &[u8]) -> (Certificate, Cdi, Cdi) {
    let handover = Handover::verify(bytes).unwrap();
    (handover.certificates().last().unwrap().clone(), *handover.cdi_attest(), *handover.cdi_seal())
}

#[test]
fn a_salt_is_in_the_certificate_of_a_guest_with_a_command_line_and_changes_no_code_or_seal() {
    for line in ["quiet", ""] {
        let (plain, plain_attest, plain_seal) = read(&handover([0, 0], Some(line)));
        assert_eq!(plain.salt_hash(), None);
        for moved in MOVES {
            let (salted, attest, seal) = read(&handover(moved, Some(line)));
            assert_eq!((&salted.code, seal), (&plain.code, plain_seal));
            assert!(attest != plain_attest && salted.key != plain.key);

            let hash = Sha512::digest(split(moved).map(|(salt, _)| Sha512::digest(salt)).concat());
            // The map has one more entry: the key -78001, and 64 bytes.
            let mut config = plain.config.clone().unwrap();
            config[0] += 1;
            config.extend([&b"\x3a\0\x01\x30\xb0\x58\x40"[..], &hash].concat());
            assert_eq!(salted.config, Some(config), "{moved:?}");
            assert_eq!(salted.salt_hash(), Some(hash.into()));
        }
    }
}

#[test]
fn without_a_command_line_a_salt_leaves_the_handover_as_android_s() {
    let plain = handover([0, 0], None);
    assert_eq!(read(&plain).0.salt_hash(), None);
    for moved in MOVES {
        assert_eq!(handover(moved, None), plain, "{moved:?}");
    }
}
