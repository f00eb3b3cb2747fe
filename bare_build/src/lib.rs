//! Builds the workspace's bare-metal programs with a nested cargo, for a build script to embed.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use object::LittleEndian;
use object::elf::PT_LOAD;
use object::read::elf::{ElfFile64, ProgramHeader};

const TARGET: &str = "aarch64-unknown-none";
const PROFILE: &str = "firmware";

/// Builds the program `name` of `package`, and leaves `name.elf` and `name.bin` in `OUT_DIR`.
pub fn embed(package: &str, name: &str) -> Result<()> {
    let out = PathBuf::from(env::var_os("OUT_DIR").context("this is not a build script")?);
    // One folder for all profiles of the outer build, so that the firmware is compiled once.
    let target =
        out.ancestors().find(|folder| folder.join("CACHEDIR.TAG").exists()).unwrap_or(&out);
    let mut cargo = cargo("build", package, name, &target.join("bare-metal"))?;
    let elf = run(&mut cargo, &target.join("bare-metal"), name)?;
    watch_sources(&elf)?;

    let elf = fs::read(elf)?;
    fs::write(out.join(format!("{name}.bin")), flatten(&elf)?)?;
    Ok(fs::write(out.join(format!("{name}.elf")), elf)?)
}

/// Builds a program that calls into the static library at `archive`, and returns its flat image.
pub fn link_with(package: &str, name: &str, archive: &Path, target: &Path) -> Result<Vec<u8>> {
    let mut cargo = cargo("rustc", package, name, target)?;
    cargo.args(["--features", name, "--"]).arg(format!("-Clink-arg={}", archive.display()));
    flatten(&fs::read(run(&mut cargo, target, name)?)?)
}

fn workspace() -> &'static Path {
    let this = Path::new(env!("CARGO_MANIFEST_DIR"));
    this.parent().unwrap_or(this)
}

fn cargo(verb: &str, package: &str, name: &str, target: &Path) -> Result<Command> {
    check_target()?;
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo.current_dir(workspace()).args([verb, "--locked", "--package", package, "--bin", name]);
    cargo.args(["--features", "bare-metal", "--profile", PROFILE, "--target", TARGET]);
    cargo.arg("--target-dir").arg(target).env("CARGO_BUILD_BUILD_DIR", target);

    // What the outer build asks for, such as clippy or coverage, is meant for the host.
    let is_outer = |name: &str| name.starts_with("CARGO_PROFILE_") || name == "CARGO_INCREMENTAL";
    for (name, _) in env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_outer)) {
        cargo.env_remove(name);
    }
    cargo.env("RUSTC_WRAPPER", "").env("RUSTC_WORKSPACE_WRAPPER", "");

    // The image names source files in its panic reports. Keep the builder's folders out of them.
    let home = env::var_os("CARGO_HOME")
        .map(PathBuf::from)
        .or(env::home_dir().map(|home| home.join(".cargo")));
    let registries = home.and_then(|home| fs::read_dir(home.join("registry/src")).ok());
    let remap = |folder: fs::DirEntry| format!("--remap-path-prefix={}=", folder.path().display());
    let flags: Vec<_> = registries.into_iter().flatten().flatten().map(remap).collect();
    cargo.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    Ok(cargo)
}

fn check_target() -> Result<()> {
    let rustc = env::var_os("RUSTC").unwrap_or("rustc".into());
    let output =
        Command::new(rustc).args(["--print", "target-libdir", "--target", TARGET]).output()?;
    let folder = String::from_utf8(output.stdout)?;
    ensure!(
        Path::new(folder.trim_end()).exists(),
        "a Rust target is missing: run `rustup target add {TARGET}`"
    );
    Ok(())
}

/// Returns the path of the ELF file.
fn run(cargo: &mut Command, target: &Path, name: &str) -> Result<PathBuf> {
    ensure!(cargo.status().context("cannot start cargo")?.success(), "{name} does not build");
    Ok(target.join(TARGET).join(PROFILE).join(name))
}

/// Has the outer cargo watch every file that the inner one read.
fn watch_sources(elf: &Path) -> Result<()> {
    let rule = fs::read_to_string(elf.with_extension("d"))?.replace("\\ ", "\0");
    let sources =
        rule.split_whitespace().skip(1).map(|path| PathBuf::from(path.replace('\0', " ")));
    for path in sources.chain(["Cargo.toml", "Cargo.lock"].map(|file| workspace().join(file))) {
        println!("cargo::rerun-if-changed={}", path.display());
    }
    Ok(())
}

/// The bytes of the loadable segments, each at its load address, counted from the first.
fn flatten(elf: &[u8]) -> Result<Vec<u8>> {
    let file = ElfFile64::<LittleEndian>::parse(elf)?;
    let (mut image, mut base) = (Vec::new(), None);
    for segment in file.elf_program_headers() {
        let bytes =
            segment.data(LittleEndian, elf).ok().context("a segment is outside the file")?;
        if segment.p_type(LittleEndian) == PT_LOAD && !bytes.is_empty() {
            let address = segment.p_paddr(LittleEndian);
            let offset = address.checked_sub(*base.get_or_insert(address));
            let offset = offset.filter(|&offset| offset >= image.len() as u64);
            image.resize(offset.context("the segments are out of order")?.try_into()?, 0);
            image.extend_from_slice(bytes);
        }
    }
    Ok(image)
}
