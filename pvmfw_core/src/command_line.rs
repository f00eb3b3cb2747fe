//! The guest's command line: `panic=-1`, what the host may pass, then what the signer fixed.
//!
//! For a guest that is not debuggable the line is rebuilt from whole arguments that hold no quote
//! and no space. So however the host spells something, the kernel splits the result as we did.

use alloc::vec::Vec;
use core::iter;

use crate::config::DebugPolicy;
use crate::{Cause, Refusal};

/// Linux on arm64 cuts a longer line, which would lose the signed arguments, as they come last.
pub(crate) const MAX_SIZE: usize = 2047;

/// Resets the VM after a panic. Without a `panic=`, Debian's initramfs opens a shell when it fails,
/// so the host must not be able to leave it out.
const PANIC: &[u8] = b"panic=-1";

/// Whether `panic=-1` fits before these signed arguments. If not, the guest boots without it.
pub fn has_room_for_panic(signed: &str) -> bool {
    signed.len() < MAX_SIZE - PANIC.len()
}

pub(crate) fn compose(
    host: &[u8],
    signed: &str,
    debuggable: bool,
    policy: DebugPolicy,
) -> Result<Vec<u8>, Refusal> {
    if debuggable {
        return within_limit(for_debuggable(host, signed.as_bytes()));
    }
    let for_kernel = kernel_arguments(host).take_while(|text| !starts_init(text));
    let allowed = for_kernel.filter(|argument| is_allowed(argument, policy));
    let line = within_limit(join(&mut allowed.chain([signed.as_bytes()])))?;
    if !has_room_for_panic(signed) {
        return Ok(line);
    }
    // The host's arguments give way if they would take the room of ours.
    let rest = if line.len() < MAX_SIZE - PANIC.len() { &line } else { signed.as_bytes() };
    Ok(join(&mut [PANIC, rest].into_iter()))
}

/// The line of a debuggable guest, which has all of the host's arguments. Neither an open quote nor
/// a "--" among them may swallow the signed ones.
fn for_debuggable(host: &[u8], signed: &[u8]) -> Vec<u8> {
    if signed.is_empty() {
        return host.into();
    }
    let open_quote = host.iter().filter(|&&byte| byte == b'"').count() % 2;
    let host = [host, &b"\""[..open_quote]].concat();
    let init = arguments(&host).find(|(_, text)| starts_init(text));
    let for_init = init.map_or(&[][..], |(tail, _)| tail);
    let for_kernel = host.strip_suffix(for_init).unwrap_or_default();
    join(&mut [for_kernel.trim_ascii_end(), signed, for_init].into_iter())
}

fn join(parts: &mut dyn Iterator<Item = &[u8]>) -> Vec<u8> {
    let mut line = Vec::new();
    for text in parts {
        line.extend((!line.is_empty() && !text.is_empty()).then_some(b' '));
        line.extend_from_slice(text);
    }
    line
}

fn within_limit(line: Vec<u8>) -> Result<Vec<u8>, Refusal> {
    if line.len() > MAX_SIZE {
        return Err(refusal!(
            InvalidFdt,
            Cause::CommandLineTooLong,
            "/chosen: bootargs would have more than {MAX_SIZE} bytes"
        ));
    }
    Ok(line)
}

/// Splits a command line as Linux does: at spaces outside double quotes.
pub fn kernel_arguments(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    arguments(line).map(|(_, text)| text)
}

/// For each argument, the line from there on and the argument alone.
fn arguments(mut line: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    // Linux's table of characters is Latin-1, where 0xa0 is a space.
    let is_space = |byte: u8| matches!(byte, b' ' | b'\t'..=b'\r' | 0xa0);
    iter::from_fn(move || {
        let tail = line.get(line.iter().position(|&byte| !is_space(byte))?..)?;
        let mut quoted = false;
        let mut pieces = tail.split(|&byte| {
            quoted ^= byte == b'"';
            is_space(byte) && !quoted
        });
        let argument = pieces.next()?;
        line = tail.get(argument.len()..)?;
        Some((tail, argument))
    })
}

/// Whether what follows this argument goes to init.
fn starts_init(argument: &[u8]) -> bool {
    matches!(argument, b"--" | b"\"--\"")
}

fn is_allowed(argument: &[u8], policy: DebugPolicy) -> bool {
    let mut halves = argument.splitn(2, |&byte| byte == b'=');
    let (Some(name), Some(value @ [_, ..])) = (halves.next(), halves.next()) else { return false };
    let made_of =
        |marks: &[u8]| value.iter().all(|c| c.is_ascii_alphanumeric() || marks.contains(c));
    match name {
        b"coherent_pool" => made_of(b""),
        b"hostname" => made_of(b"_-"),
        b"console" => policy.log && made_of(b",:._-"),
        b"crashkernel" => policy.ramdump && made_of(b",:@-"),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use alloc::string::String;

    use super::*;

    fn line(host: &str, signed: Option<&str>, debuggable: bool) -> String {
        let line =
            compose(host.as_bytes(), signed.unwrap_or(""), debuggable, DebugPolicy::default());
        String::from_utf8(line.unwrap()).unwrap()
    }

    #[test]
    fn only_the_allowed_arguments_reach_a_normal_guest() {
        let host =
            " panic=-1\tinit=/bin/sh hostname=a_b-1 panic=0 coherent_pool=4M console=ttyS0\n";
        assert_eq!(line(host, None, false), "panic=-1 hostname=a_b-1 coherent_pool=4M");
        assert_eq!(line(host, None, true), host);
    }

    #[test]
    fn no_spelling_smuggles_an_argument() {
        for host in [
            r#""init=/bin/sh""#,
            r#"hostname="a init=/bin/sh""#,
            r#"hostname=a" init=/bin/sh"#,
            r#"x="a panic=-1 b""#,
            "hostname=a\u{a0}init=/bin/sh",
            "hostname=a\0init=/bin/sh",
            "hostname=crashkernel=1G",
            "coherent_pool=1,init=/bin/sh",
            "hostname= hostname panic=-1x rdinit=/bin/sh",
            "-- panic=-1",
            r#""--" panic=-1"#,
        ] {
            assert_eq!(line(host, None, false), "panic=-1", "{host}");
        }
        assert_eq!(line("hostname=a\x0binit=/bin/sh", None, false), "panic=-1 hostname=a");
    }

    #[test]
    fn a_debug_policy_admits_one_argument_for_each_switch() {
        let host = b"console=ttyS0,115200n8 crashkernel=17M earlycon";
        let under = |log, ramdump| compose(host, "", false, DebugPolicy { log, ramdump }).unwrap();
        assert_eq!(under(true, false), b"panic=-1 console=ttyS0,115200n8");
        assert_eq!(under(false, true), b"panic=-1 crashkernel=17M");
    }

    #[test]
    fn the_signed_arguments_come_last_for_the_kernel() {
        let signed = Some("root=/dev/dm-0");
        assert_eq!(line("", signed, false), "panic=-1 root=/dev/dm-0");
        assert_eq!(line("panic=-1 root=/dev/vda", signed, false), "panic=-1 root=/dev/dm-0");
        assert_eq!(line("root=/dev/vda", signed, true), "root=/dev/vda root=/dev/dm-0");
        assert_eq!(line("a -- b", signed, true), "a root=/dev/dm-0 -- b");
        assert_eq!(line("a=\"b c", signed, true), "a=\"b c\" root=/dev/dm-0");
        assert_eq!(line("a=\"b -- c\" -- d", signed, true), "a=\"b -- c\" root=/dev/dm-0 -- d");
        assert_eq!(line("a \"--", signed, true), "a root=/dev/dm-0 \"--\"");
    }

    #[test]
    fn padding_cannot_push_the_signed_arguments_off_the_end() {
        let padded = |size: usize| {
            let host = ["hostname=", &"a".repeat(size - "hostname= ro".len())].concat();
            compose(host.as_bytes(), "ro", false, DebugPolicy::default())
        };
        let fullest = padded(MAX_SIZE - "panic=-1 ".len()).unwrap();
        assert!(fullest.starts_with(b"panic=-1 hostname=a") && fullest.ends_with(b"a ro"));
        assert_eq!(fullest.len(), MAX_SIZE);
        for size in [MAX_SIZE - "panic=-1".len(), MAX_SIZE] {
            assert_eq!(padded(size).unwrap(), b"panic=-1 ro");
        }
        assert!(padded(MAX_SIZE + 1).is_err());
        assert!(compose(&[b'a'; MAX_SIZE + 1], "", true, DebugPolicy::default()).is_err());
    }

    #[test]
    fn the_host_cannot_leave_out_or_change_the_panic_argument() {
        for host in ["", "panic=0", "panic=", "panic=-1 panic=-1", "-- panic=-1", "\"panic=-1"] {
            assert_eq!(line(host, Some("ro"), false), "panic=-1 ro", "{host}");
        }
        assert_eq!(line("", Some("panic=5"), false), "panic=-1 panic=5");
        assert_eq!(line("", Some("ro"), true), "ro");
    }

    #[test]
    fn a_signed_line_without_room_for_the_panic_argument_still_boots() {
        for (size, has_room) in [(2038, true), (2039, false), (MAX_SIZE, false)] {
            let signed = "a".repeat(size);
            let expected = [if has_room { "panic=-1 " } else { "" }, &signed].concat();
            assert_eq!(has_room_for_panic(&signed), has_room);
            for host in ["", "panic=-1"] {
                assert_eq!(line(host, Some(&signed), false), expected);
            }
        }
    }
}
