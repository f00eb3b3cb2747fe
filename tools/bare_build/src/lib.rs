//! Builds the workspace's arm64 programs with a nested cargo, for build scripts and tests.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use object::LittleEndian;
use object::elf::PT_LOAD;
use object::read::elf::{ElfFile64, ProgramHeader};

const BARE_METAL: &str = "aarch64-unknown-none";
const LINUX: &str = "aarch64-unknown-linux-musl";
const UEFI: &str = "aarch64-unknown-uefi";

/// With this variable set, a change of the sources does not build the programs again.
/// `scripts/mutants` sets it: it tests each change on the host, and a nested build takes a minute.
const BUILD_ONCE: &str = "PVMFW_BUILD_ONCE";

/// Selects the small, portable code of the AES and SHA-2 crates. Without an operating system they
/// never detect the CPU's instructions, so their code for those can go. What is left handles a few
/// kilobytes in a boot, so it need not be unrolled.
const SMALL_BACKENDS: &[&str] = &[
    r#"--cfg=aes_backend="soft""#,
    r#"--cfg=aes_backend_soft="compact""#,
    r#"--cfg=polyval_backend="soft""#,
    r#"--cfg=sha2_backend="soft""#,
    r#"--cfg=sha2_backend_soft="compact""#,
];

/// Builds the program `name` of `package`, and leaves `name.elf` and `name.bin` in `OUT_DIR`.
pub fn embed(package: &str, name: &str) -> Result<()> {
    let (out, folder) = folders()?;
    let build =
        Build { package, names: &[name], target: BARE_METAL, profile: "firmware", folder: &folder };
    let elf = build.run("rustc", &["--features", "bare-metal"])?.join(name);
    watch_sources(&elf)?;

    let elf = fs::read(elf)?;
    fs::write(out.join(format!("{name}.bin")), flatten(&elf)?)?;
    Ok(fs::write(out.join(format!("{name}.elf")), elf)?)
}

/// Builds `package` as a static library for bare metal, and leaves `libPACKAGE.a` in `OUT_DIR`.
pub fn embed_library(package: &str) -> Result<()> {
    let ((out, folder), name) = (folders()?, format!("lib{package}.a"));
    let build =
        Build { package, names: &[], target: BARE_METAL, profile: "firmware", folder: &folder };
    let library = build.run("rustc", &["--lib", "--crate-type", "staticlib"])?.join(&name);
    watch_sources(&library)?;
    Ok(fs::copy(library, out.join(name)).map(drop)?)
}

/// Builds these UEFI applications of `package`, and leaves each `name.efi` in `OUT_DIR`.
pub fn embed_uefi(package: &str, names: &[&str]) -> Result<()> {
    embed_for(UEFI, package, names, "efi")
}

/// Builds these static Linux programs of `package`, and leaves them in `OUT_DIR`.
pub fn embed_linux(package: &str, names: &[&str]) -> Result<()> {
    embed_for(LINUX, package, names, "")
}

fn embed_for(target: &str, package: &str, names: &[&str], extension: &str) -> Result<()> {
    let (out, folder) = folders()?;
    let built = Build { package, names, target, profile: "device", folder: &folder }
        .run("build", &["--all-features"])?;
    for name in names.iter().map(|name| Path::new(name).with_extension(extension)) {
        watch_sources(&built.join(&name))?;
        fs::copy(built.join(&name), out.join(&name))?;
    }
    Ok(())
}

/// `OUT_DIR`, and the folder of the nested build. All profiles of the outer build share that
/// folder, so that nothing is compiled twice. Cargo tells a build script nothing about its target
/// folder. That is the parent of the profile's folder, in which cargo holds a lock file.
fn folders() -> Result<(PathBuf, PathBuf)> {
    let out = PathBuf::from(env::var_os("OUT_DIR").context("this is not a build script")?);
    let profile = out.ancestors().find(|folder| folder.join(".cargo-lock").exists());
    let folder = profile.and_then(Path::parent).unwrap_or(&out).join("bare-metal");
    Ok((out, folder))
}

/// The flat image of a bare-metal program that calls into the static library at `archive`.
pub fn link_with(package: &str, name: &str, archive: &Path, folder: &Path) -> Result<Vec<u8>> {
    let build = Build { package, names: &[name], target: BARE_METAL, profile: "firmware", folder };
    let link = format!("-Clink-arg={}", archive.display());
    flatten(&fs::read(build.run("rustc", &["--all-features", "--", &link])?.join(name))?)
}

/// A static Linux program for arm64.
pub fn for_linux(package: &str, name: &str, folder: &Path) -> Result<Vec<u8>> {
    let build = Build { package, names: &[name], target: LINUX, profile: "device", folder };
    Ok(fs::read(build.run("build", &["--all-features"])?.join(name))?)
}

/// A UEFI application for arm64.
pub fn for_uefi(package: &str, name: &str, folder: &Path) -> Result<Vec<u8>> {
    let build = Build { package, names: &[name], target: UEFI, profile: "device", folder };
    Ok(fs::read(build.run("build", &["--all-features"])?.join(name).with_extension("efi"))?)
}

struct Build<'a> {
    package: &'a str,
    names: &'a [&'a str],
    target: &'a str,
    profile: &'a str,
    folder: &'a Path,
}

impl Build<'_> {
    /// Runs cargo's `command`, and returns the folder of the programs.
    fn run(&self, command: &str, arguments: &[&str]) -> Result<PathBuf> {
        check_target(self.target)?;
        let mut cargo = cargo(if self.target == BARE_METAL { SMALL_BACKENDS } else { &[] });
        cargo.args([command, "--quiet", "--locked", "--package", self.package]);
        cargo.args(self.names.iter().flat_map(|name| ["--bin", name]));
        cargo.args(["--profile", self.profile, "--target", self.target]);
        cargo.arg("--target-dir").arg(self.folder).env("CARGO_BUILD_BUILD_DIR", self.folder);
        cargo.env("CARGO_TARGET_AARCH64_UNKNOWN_LINUX_MUSL_LINKER", "rust-lld").args(arguments);
        ensure!(
            cargo.status().context("cannot start cargo")?.success(),
            "{} does not build",
            self.package
        );
        Ok(self.folder.join(self.target).join(self.profile))
    }
}

/// The workspace's own `Cargo.toml`, as cargo finds it.
fn workspace_manifest() -> Result<PathBuf> {
    let found =
        cargo(&[]).args(["locate-project", "--workspace", "--message-format=plain"]).output()?;
    ensure!(found.status.success(), "{}", String::from_utf8_lossy(&found.stderr));
    Ok(String::from_utf8(found.stdout)?.trim_end_matches('\n').into())
}

/// A cargo without the outer build's flags and wrappers, such as clippy: they are meant for the
/// host.
fn cargo(flags: &[&str]) -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo.current_dir(env!("CARGO_MANIFEST_DIR"));
    cargo.env("RUSTC_WRAPPER", "").env("RUSTC_WORKSPACE_WRAPPER", "");
    let is_outer = |name: &str| name.starts_with("CARGO_PROFILE_") || name == "CARGO_INCREMENTAL";
    for (name, _) in env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_outer)) {
        cargo.env_remove(name);
    }

    // The image names source files in its panic reports. Keep the builder's folders out of them.
    let home = env::var_os("CARGO_HOME")
        .map(PathBuf::from)
        .or(env::home_dir().map(|home| home.join(".cargo")));
    let registries = home.and_then(|home| fs::read_dir(home.join("registry/src")).ok());
    let remap = |folder: fs::DirEntry| format!("--remap-path-prefix={}=", folder.path().display());
    let remaps = registries.into_iter().flatten().flatten().map(remap);
    let remaps = remaps.chain(remap_of_rust_src());
    let flags: Vec<_> = flags.iter().map(|&flag| flag.into()).chain(remaps).collect();
    cargo.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    cargo
}

/// Where rustup's `rust-src` is installed, as it is for an editor, rustc names the standard
/// library's files by that folder. This flag restores the names that they have without it.
fn remap_of_rust_src() -> Option<String> {
    let sysroot = ask_rustc(&["--print", "sysroot"]).ok()?;
    let source = format!("{}/lib/rustlib/src/rust", sysroot.trim_end());
    let version = ask_rustc(&["-vV"]).ok()?;
    let commit = version.lines().find_map(|line| line.strip_prefix("commit-hash: "))?;
    Path::new(&source).exists().then(|| format!("--remap-path-prefix={source}=/rustc/{commit}"))
}

fn ask_rustc(arguments: &[&str]) -> Result<String> {
    let rustc = env::var_os("RUSTC").unwrap_or("rustc".into());
    Ok(String::from_utf8(Command::new(rustc).args(arguments).output()?.stdout)?)
}

fn check_target(target: &str) -> Result<()> {
    let folder = ask_rustc(&["--print", "target-libdir", "--target", target])?;
    ensure!(
        Path::new(folder.trim_end()).exists(),
        "a Rust target is missing: run `rustup target add {target}`"
    );
    Ok(())
}

/// Tells the outer cargo to run the build script again when a file that the nested build read
/// changes.
fn watch_sources(elf: &Path) -> Result<()> {
    println!("cargo::rerun-if-env-changed={BUILD_ONCE}");
    if env::var_os(BUILD_ONCE).is_some() {
        return Ok(());
    }
    let rule = fs::read_to_string(elf.with_extension("d"))?.replace("\\ ", "\0");
    let sources =
        rule.split_whitespace().skip(1).map(|path| PathBuf::from(path.replace('\0', " ")));
    let manifest = workspace_manifest()?;
    for path in sources.chain([manifest.with_file_name("Cargo.lock"), manifest]) {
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
