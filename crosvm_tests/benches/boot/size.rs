//! The image's bytes, and the memory that a boot takes.

use std::collections::BTreeMap;
use std::ops::Range;

use crosvm_tests::firmware::{self, BINARY, POWER_OFF, WIPE};
use crosvm_tests::{anatomy, largest};
use linker::{HEAP, LARGE_STACK, MAX_BINARY_SIZE, SCRATCH, STACK};
use pvmfw_core::Platform;
use test_support::vector;

use crate::{MIB, vm};

pub fn image() {
    let size = BINARY.len();
    println!(
        "pvmfw.bin: {size} bytes ({} KiB), of {MAX_BINARY_SIZE} allowed\n",
        size.div_ceil(1024)
    );
    let mut rows: Vec<_> = anatomy::bytes_by_crate().into_iter().collect();
    rows.sort_by_key(|&(_, bytes)| std::cmp::Reverse(bytes));
    for (name, bytes) in rows {
        println!("{name:<28}{bytes:>8}{:>7.1}%", 100.0 * bytes as f64 / size as f64);
    }
}

pub fn panics() {
    let (all, mut lines) = (anatomy::panics(), BTreeMap::<_, Vec<_>>::new());
    let ours = all.iter().filter(|(file, _)| anatomy::dependency(file).is_none()).count();
    println!("\n{} panics are linked, {ours} of them ours", all.len());
    for (file, line) in all {
        let short = file.rsplit("library/").next().unwrap_or(file).trim_start_matches('/');
        lines.entry(short).or_default().push(line.to_string());
    }
    lines.iter().for_each(|(file, lines)| println!("{file}: {}", lines.join(" ")));
}

pub fn memory() {
    let size = |range: &Range<u64>| (range.end - range.start) / 1024;
    let [stack, large, heap] = [STACK, LARGE_STACK, HEAP].each_ref().map(size);
    println!(
        "\nKiB of scratch touched   stack, of {stack}   large stack, of {large}   heap, of {heap}"
    );
    let mut rsa_8192 = vm().slot(Platform::QemuVirt, &vector("keys/rsa8192.avbpubkey"));
    rsa_8192.kernel = vector("guest/sha512-rsa8192.img");
    for (name, mut vm) in [
        ("a usual boot", vm()),
        ("with RSA-8192", rsa_8192),
        ("at the input limits", largest::boot(vm())),
    ] {
        // Stop before the wipe, and see how much of a pattern is gone.
        const PATTERN: u8 = 0xd7;
        firmware::patch(&mut vm.binary, WIPE, &POWER_OFF);
        let outcome = vm.load(SCRATCH.start, &vec![PATTERN; 2 * MIB]).run().booted();
        let is_touched = |kib: &[u8]| kib.iter().any(|&byte| byte != PATTERN);
        let depth =
            |stack| outcome.memory(stack).chunks(1024).skip_while(|kib| !is_touched(kib)).count();
        let (stack, large) = (depth(STACK), depth(LARGE_STACK));
        let heap = outcome.memory(HEAP).chunks(1024).filter(|kib| is_touched(kib)).count();
        println!("{name:<22}{stack:>16}{large:>22}{heap:>16}");
    }
}
