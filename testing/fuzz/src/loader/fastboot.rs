//! fastboot in each state of a device: its packets and commands, the line's frames, sparse images,
//! and the rule for signed ones.

use loader_core::board::{Lifecycle, allow_unlock};
use loader_core::disk::{Drive, Source};
use loader_core::fastboot::{Fastboot, line};

use super::hardware::{Peer, packets};
use super::release::{self, DISK, tree_top, written};
use crate::input::{self, array, crc32, padded, words};
use crate::signing::{key, resign_all};

const STATES: [(Lifecycle, bool); 5] = [
    (Lifecycle::Dev, false),
    (Lifecycle::Mfg, false),
    (Lifecycle::Locked, false),
    (Lifecycle::Locked, true),
    (Lifecycle::Rma, false),
];
const USERSPACE: u8 = 1;
const MAY_UNLOCK: u8 = 2;
const RESIGN: u8 = 4;
/// The second part is all that comes over the line. Otherwise each further part is a packet.
const LINE: u8 = 8;
/// A part that starts with this is downloaded.
const DOWNLOAD: &[u8] = b"\x01";

pub fn run(data: &[u8]) -> bool {
    let [head, frames] = input::parts(data);
    let [state, options] = array(head, 0);
    let (lifecycle, is_unlocked) = STATES[usize::from(state) % STATES.len()];
    let (board, mut disk) = (release::board(lifecycle, is_unlocked), DISK.clone());
    allow_unlock(&board, options & MAY_UNLOCK != 0).unwrap();
    let (mut drive, mut buffer) = (Drive::open(&mut disk).unwrap(), [0; 16 << 10]);
    let mut engine = Fastboot::new(&mut drive, &board, &mut buffer, options & USERSPACE != 0);

    let is_accepted: bool = if options & LINE != 0 {
        line::serve(&mut engine, &Peer::new(frames)).is_ok()
    } else {
        let stream: Vec<u8> = stream(data, options);
        let peer = Peer::new(&stream);
        engine.serve(&peer).is_ok() & !peer.replies().iter().any(|it| it.starts_with("FAIL"))
    };

    match (lifecycle, is_unlocked) {
        (Lifecycle::Locked, false) if options & MAY_UNLOCK == 0 => {
            let request: u64 = drive.partition("misc").unwrap().start;
            assert!(written(&disk).iter().all(|it| it.0 == request && it.1.len() == 32));
        }
        (Lifecycle::Mfg | Lifecycle::Rma, _) if options & RESIGN == 0 => {
            assert_is_genuine_or_blank(&mut drive);
        }
        _ => {}
    }
    is_accepted
}

fn assert_is_genuine_or_blank(drive: &mut Drive<'_>) {
    for (partition, name) in [("boot_a", "boot"), ("boot_b", "boot"), ("vbmeta_b", "vbmeta")] {
        let found: Vec<u8> = drive.read_vec(partition, 0, 16 << 10).unwrap();
        let is_signed: bool = match name {
            // Any vbmeta of this key may go there, and the boot then refuses another partition's.
            "vbmeta" => avb::Unverified::parse(&found).is_ok_and(|it| it.verify(key()).is_ok()),
            _ => found.starts_with(release::image(name)),
        };
        assert!(is_signed || found == [0; 16 << 10], "{partition} is forged");
    }
    let found: Vec<u8> = drive.read_vec("system_a", 0, 16 << 10).unwrap();
    let genuine: Vec<u8> = padded(release::image("system"), found.len());
    let is_sound = |(found, genuine): (&u8, &u8)| [0, *genuine].contains(found);
    assert!(found.iter().zip(&genuine).all(is_sound), "system_a is forged");
}

fn stream(data: &[u8], options: u8) -> Vec<u8> {
    let mut all: Vec<Vec<u8>> = Vec::new();
    for part in input::split(data).skip(1).take(12) {
        let mut packet: Vec<u8> = part.into();
        if let Some(image) = part.strip_prefix(DOWNLOAD) {
            all.push(format!("download:{:08x}", image.len()).into());
            packet = image.into();
        }
        if options & RESIGN != 0 {
            resign_all(&mut packet);
        }
        all.push(packet);
    }
    packets(&all.iter().map(Vec::as_slice).collect::<Vec<&[u8]>>())
}

/// Four blocks of 64 bytes: two filled, one raw, and one skipped. Then their checksum.
fn sparse() -> Vec<u8> {
    let unpacked: Vec<u8> = [vec![1; 128], tree_top(), vec![0; 64]].concat();
    [
        &words(&[0xed26_ff3a, 1, 12 << 16 | 28, 64, 4, 4, 0])[..],
        &words(&[0xcac2, 2, 16, 0x0101_0101, 0xcac1, 1, 76]),
        &tree_top(),
        &words(&[0xcac3, 1, 12, 0xcac4, 0, 16]),
        &crc32(&unpacked),
    ]
    .concat()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |head: [u8; 2], image: &[u8], commands: &str| {
        let download: Vec<u8> = [DOWNLOAD, image].concat();
        let mut parts: Vec<&[u8]> = vec![&head];
        parts.extend((!image.is_empty()).then_some(&download[..]));
        parts.extend(commands.split(',').map(str::as_bytes));
        input::join(&parts)
    };
    let logical: &str = "create-logical-partition:odm:9000,resize-logical-partition:odm:4096,\
        flash:odm,delete-logical-partition:odm,reboot-recovery";
    let mut all: Vec<Vec<u8>> = vec![
        seed([0, USERSPACE], &sparse(), logical),
        seed(
            [0, USERSPACE],
            &test_support::vector("android/super_empty-1mib.img"),
            "create-logical-partition:old:4096,update-super:super,update-super:super:wipe,reboot",
        ),
        seed([1, 0], &sparse(), "flash:system_a,erase:persist,reboot-fastboot"),
        seed([2, 0], &[], "getvar:all,flashing get_unlock_ability,reboot-bootloader"),
        seed([2, MAY_UNLOCK], &[], "flashing unlock,getvar:serialno,oem lock,continue"),
        seed([3, 0], b"raw", "flash:userdata,set_active:b,erase:boot_a,reboot"),
    ];
    for name in ["bootloader", "vbmeta", "boot", "pvmfw", "recovery"] {
        let commands: String = format!("flash:{},reboot", release::partition(name));
        all.extend([[1, 0], [4, RESIGN]].map(|head| seed(head, release::image(name), &commands)));
    }

    let stream: Vec<u8> = packets(&[b"download:00000004", b"da", b"ta", b"flash:misc", b"reboot"]);
    let frame = |bytes: &[u8]| [&words(&[bytes.len() as u32]), bytes].concat();
    let frames = [&b"FB"[..], b"", &stream[..21], &stream[21..], b""].map(frame).concat();
    all.push(input::join(&[&[0, LINE], &frames]));
    all
}
