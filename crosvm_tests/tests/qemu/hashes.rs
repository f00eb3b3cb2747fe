//! The tuned hash loops against the `sha2` crate, and the choice between them.

use crosvm_tests::{HASHES, firmware};
use test_support::vector;

use crate::vm;

#[test]
fn both_hashes_agree_with_the_reference_at_every_length_and_alignment() {
    let mut hidden = HASHES.to_vec();
    firmware::hide_sha2(&mut hidden);
    // The Cortex-A72 has the SHA-256 instructions, and would fault on those of SHA-512.
    for (cpu, guest) in [("max", HASHES), ("cortex-a72", HASHES), ("cortex-a53", &hidden)] {
        let outcome = vm().without_firmware(guest).arguments(&["--cpu", cpu]).run().booted();
        assert_eq!(outcome.field("pair agrees"), "2400", "{cpu}");
        for hash in ["sha256", "sha512"] {
            assert_eq!(outcome.field(&format!("{hash} agrees")), "9600", "{cpu}");
            let digest =
                |library| outcome.field(&format!("{library} {hash}")).split(' ').nth(1).unwrap();
            assert_eq!(digest("fast_sha2"), digest("sha2"), "{cpu}");
        }
    }
}

#[test]
fn the_tuned_loop_runs_only_where_the_cpu_has_its_instructions() {
    const UNDEFINED: u32 = 0;
    let mut vm = vm();
    firmware::patch(&mut vm.binary, firmware::HASH_LOOP, &[UNDEFINED]);
    assert_eq!(vm.run().status, Some(1));
    firmware::hide_sha2(&mut vm.binary);
    assert!(vm.run().booted().handover().starts_with(&vector("guest/sha256-rsa4096.next.bcc")));
}
