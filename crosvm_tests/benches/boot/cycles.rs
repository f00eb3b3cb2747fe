//! llvm-mca's estimate for the hash loops, as they are in the image and in OpenSSL's library.

use std::fs;

use crosvm_tests::firmware;
use test_support::filter;

use crate::libcrypto;

const CORES: [&str; 4] = ["cortex-a55", "cortex-a510", "cortex-x2", "neoverse-v2"];
const FEATURES: &str = "--mattr=+sha2,+sha3";
const TURNS: u32 = 100;

pub fn estimate() {
    let objdump =
        ["llvm-objdump-19", "--disassemble", "--demangle", "--no-show-raw-insn", FEATURES];
    let [ours, peer] = [firmware::ELF, &fs::read(libcrypto()).unwrap()]
        .map(|file| String::from_utf8(filter(&objdump, file)).unwrap());

    print!("\n{:<25}", "cycles a byte, estimated");
    println!("{}", CORES.map(|core| format!("{core:>13}")).concat());
    for (name, listing, function, bytes) in [
        ("sha256", &ours, "sha256::compress::", 64),
        ("sha256, two streams", &ours, "sha256::compress_pair::", 128),
        ("sha256, OpenSSL", &peer, "<sha256_block_armv8>", 64),
        ("sha512", &ours, "aarch64::sha512::compress::", 128),
        ("sha512, OpenSSL", &peer, "<sha512_block_armv8>", 128),
    ] {
        let code = only_loop(listing, function);
        let each = |core| format!("{:>13.2}", cycles(&code, core) / f64::from(bytes));
        println!("{name:<25}{}", CORES.map(each).concat());
    }
}

/// The loop of `function`: the instructions from the target of its backward branch up to that
/// branch.
fn only_loop(listing: &str, function: &str) -> String {
    let lines =
        listing.lines().skip_while(|line| !(line.ends_with(">:") && line.contains(function)));
    let body =
        lines.skip(1).take_while(|line| !line.is_empty()).map(|line| line.split_once(':').unwrap());
    let body: Vec<_> = body.map(|(address, text)| (address.trim(), text.trim())).collect();
    let branch_back = |(end, (_, text)): (usize, &(&str, &str))| {
        let (branch, target) = text.split_once(" <")?.0.split_once("0x")?;
        Some((
            body[..end].iter().position(|(address, _)| *address == target)?,
            end,
            branch.to_owned(),
        ))
    };
    let (start, end, branch) = body.iter().enumerate().find_map(branch_back).expect(function);
    let turn: Vec<_> = body[start..end].iter().map(|(_, text)| *text).collect();
    format!("turn:\n{}\n{branch} turn\n", turn.join("\n"))
}

/// The cycles that llvm-mca estimates for one turn of the loop `code`.
fn cycles(code: &str, core: &str) -> f64 {
    let (core, turns) = (format!("--mcpu={core}"), format!("--iterations={TURNS}"));
    let report =
        filter(&["llvm-mca-19", "--mtriple=aarch64", FEATURES, &core, &turns], code.as_bytes());
    let report = String::from_utf8(report).unwrap();
    let total = report.lines().find_map(|line| line.strip_prefix("Total Cycles:")).unwrap();
    total.trim().parse::<f64>().unwrap() / f64::from(TURNS)
}
