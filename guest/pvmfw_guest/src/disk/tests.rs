//! The format and the move, on a model of the disk. `crosvm_tests` runs them on Linux.

mod damage;
mod rotation;

use std::cell::{Cell, RefCell};
use std::io::ErrorKind;
use std::rc::Rc;

use bcc_handover::older_seal;
use hkdf::Hkdf;
use sha2::{Digest, Sha512};
use test_support::{filter, openssl_kdf};

use super::content::CHUNK_SIZE;
use super::error::cannot;
use super::geometry::Geometry;
use super::header::{Block, Header, Move, UNFINISHED, ZEROES};
use super::keys::{DataKey, KeyName, Secrets, Signer};
use super::steps::{Journal, Settled, Store, View, create, settle};
use super::{Error, Name, SectorSize};

const SECTOR: usize = 4096;
/// Three chunks, of which the last is short.
const SIZE: u64 = 3 << 20;
const SEAL_OF_9: [u8; 32] = [7; 32];

/// A sector's data, and the one key that opens it.
type Sealed = Rc<([u8; 96], Vec<u8>)>;

#[derive(Clone, PartialEq)]
struct Image {
    header: Block,
    sectors: Vec<Option<Sealed>>,
}

/// What the host does before the operation with some number.
type Hook = Box<dyn Fn(usize, &mut Image)>;

struct State {
    /// What reads give.
    image: RefCell<Image>,
    /// What is sure to survive a power cut.
    durable: RefCell<Image>,
    /// The number of reads, writes and flushes so far.
    operations: Cell<usize>,
    /// The power is cut during the operation with this number.
    cut: usize,
    hook: Hook,
    /// Each sector that was written, for a host that keeps them all.
    written: RefCell<Vec<(usize, Sealed)>>,
}

/// Its random bytes are the same each time, as a host may have them.
struct Model(Rc<State>);
struct ModelView(Rc<State>, [u8; 96]);

impl State {
    fn step(&self) -> Result<(), Error> {
        let number = self.operations.replace(self.operations.get() + 1);
        (self.hook)(number, &mut self.image.borrow_mut());
        if number >= self.cut { Err(cannot("go on")(ErrorKind::Interrupted)) } else { Ok(()) }
    }
}

impl Model {
    fn new(image: &Image) -> Self {
        Self::with(image, usize::MAX, Box::new(|_, _| ()))
    }

    fn with(image: &Image, cut: usize, hook: Hook) -> Self {
        let [image, durable] = [(); 2].map(|()| RefCell::new(image.clone()));
        let (operations, written) = Default::default();
        Self(Rc::new(State { image, durable, operations, cut, hook, written }))
    }

    fn image(&self) -> Image {
        self.0.image.borrow().clone()
    }

    /// The disk after a power cut. `survives` decides for each write that was not flushed.
    fn after_cut(&self, mut survives: impl FnMut() -> bool) -> Image {
        let (mut image, latest) = (self.0.durable.borrow().clone(), self.image());
        for (sector, latest) in image.sectors.iter_mut().zip(latest.sectors) {
            if survives() {
                *sector = latest;
            }
        }
        Image { header: if survives() { latest.header } else { image.header }, ..image }
    }
}

impl Store for Model {
    type View = ModelView;

    fn size(&self) -> u64 {
        SIZE
    }

    fn random(&self) -> Result<[u8; 32], Error> {
        Ok([4; 32])
    }

    fn read_header(&self) -> Result<Block, Error> {
        self.0.step().map(|()| self.0.image.borrow().header)
    }

    /// The model has no journal and no tags, and takes the sectors to start behind the header.
    fn is_zero(&self, at: u64, size: u64) -> Result<bool, Error> {
        let sectors = self.image().sectors.into_iter().zip((SECTOR as u64..).step_by(SECTOR));
        Ok(!{ sectors }
            .any(|(sector, offset)| sector.is_some() && (at..at + size).contains(&offset)))
    }

    fn write_header(&self, block: &Block) -> Result<(), Error> {
        self.0.step()?;
        self.0.image.borrow_mut().header = *block;
        self.0.step()?;
        self.0.durable.borrow_mut().header = *block;
        Ok(())
    }

    fn with_views<T>(
        &self,
        _: &Geometry,
        _: Journal,
        keys: &[&DataKey],
        work: impl FnOnce(&[ModelView]) -> Result<T, Error>,
    ) -> Result<T, Error> {
        work(&keys.iter().map(|key| ModelView(self.0.clone(), ***key)).collect::<Vec<_>>())
    }
}

impl View for ModelView {
    fn read(&self, at: u64, buffer: &mut [u8]) -> Result<bool, Error> {
        self.0.step()?;
        // Linux leaves what the host gave in the buffer, even if that is not authentic.
        let (image, mut is_authentic) = (self.0.image.borrow(), true);
        for (part, sector) in buffer.chunks_mut(SECTOR).zip(&image.sectors[at as usize / SECTOR..])
        {
            is_authentic &= sector.as_ref().is_some_and(|sealed| sealed.0 == self.1);
            sector.iter().for_each(|sealed| part.copy_from_slice(&sealed.1));
        }
        Ok(is_authentic)
    }

    fn write(&self, at: u64, bytes: &[u8]) -> Result<(), Error> {
        self.0.step()?;
        for (number, part) in (at as usize / SECTOR..).zip(bytes.chunks(SECTOR)) {
            let sealed = Rc::new((self.1, part.to_vec()));
            self.0.written.borrow_mut().push((number, sealed.clone()));
            self.0.image.borrow_mut().sectors[number] = Some(sealed);
        }
        Ok(())
    }

    fn flush(&self) -> Result<(), Error> {
        self.0.step()?;
        self.0.durable.borrow_mut().sectors = self.0.image.borrow().sectors.clone();
        Ok(())
    }
}

fn release(index: u64) -> Secrets {
    Secrets::new(&older_seal(&SEAL_OF_9, 9 - index as u16), &[], Some(index), b"data")
}

fn geometry() -> Geometry {
    Geometry::new(SIZE, SectorSize::Large).unwrap()
}

fn blank() -> Image {
    Image { header: ZEROES, sectors: vec![None; geometry().capacity() as usize / SECTOR] }
}

fn is_unfinished(image: &Image) -> bool {
    image.header.starts_with(UNFINISHED) || *image == blank()
}

/// Each sector differs from all others.
fn sample() -> Vec<u8> {
    let sectors = 1..=blank().sectors.len() as u16;
    sectors.map(|number| number.to_le_bytes().repeat(SECTOR / 2)).collect::<Vec<_>>().concat()
}

/// The view that release `index` gets of a disk that is under its secret.
fn view(model: &Model, index: u64) -> ModelView {
    let header = settle(model, &release(index), index).unwrap().header;
    ModelView(model.0.clone(), *release(index).keys(&header.key).unwrap().data)
}

fn data(image: &Image, index: u64) -> Vec<u8> {
    let mut bytes = vec![0; geometry().capacity() as usize];
    assert!(view(&Model::new(image), index).read(0, &mut bytes).unwrap());
    bytes
}

/// Release 1's disk with the sample.
fn first_disk() -> Image {
    let model = Model::new(&blank());
    create(&model, &release(1), SectorSize::Large, false, None).unwrap();
    view(&model, 1).write(0, &sample()).unwrap();
    model.image()
}

/// The disk after release `index` has opened it with the floor 1.
fn moved(image: &Image, index: u64) -> Image {
    let model = Model::new(image);
    settle(&model, &release(index), 1).unwrap();
    model.after_cut(|| false)
}

/// Runs `work` with a cut at each of its operations, and yields the disks that may be left.
fn cuts<T>(image: &Image, work: impl Fn(&Model) -> Result<T, Error>) -> Vec<Image> {
    let (mut random, mut images) = (fastrand::Rng::with_seed(1), Vec::new());
    for cut in 0.. {
        let model = Model::with(image, cut, Box::new(|_, _| ()));
        let is_done = work(&model).is_ok();
        let mixed = model.after_cut(|| random.bool());
        for left in [model.after_cut(|| false), model.after_cut(|| true), mixed] {
            if !images.contains(&left) {
                images.push(left);
            }
        }
        if is_done {
            break;
        }
    }
    images
}

/// The disks that a cut can leave while the header says that a move from 1 to 2 is under way.
fn half_moved() -> Vec<Image> {
    let mut images = cuts(&first_disk(), |model| settle(model, &release(2), 1));
    images.retain(|image| Header::verify(&image.header, &release(2)).unwrap().moving.is_some());
    assert!(images.len() > 6);
    images
}

/// Why `secrets` do not open the disk. The attempt must have left it as it was.
#[track_caller]
fn refusal(image: &Image, secrets: &Secrets, floor: u64) -> Error {
    let model = Model::new(image);
    let error = settle(&model, secrets, floor).unwrap_err();
    assert!(model.image() == *image);
    error
}

/// A sector as release 1 can seal it, once the host has broken into that release.
fn forged() -> Option<Sealed> {
    Some(Rc::new((first_disk().sectors[0].as_ref().unwrap().0, vec![0xee; SECTOR])))
}

#[test]
fn a_new_disk_is_blank_until_it_is_zero_throughout() {
    let images = cuts(&blank(), |model| create(model, &release(1), SectorSize::Large, false, None));
    let (unfinished, done): (Vec<_>, Vec<_>) = images.iter().partition(|it| is_unfinished(it));
    assert!(unfinished.len() > 3 && !done.is_empty());
    assert!(unfinished.iter().all(|it| refusal(it, &release(1), 0).word() == "blank"));
    assert!(done.iter().all(|image| data(image, 1).iter().all(|&byte| byte == 0)));
}

#[test]
fn only_a_blank_disk_is_formatted_unless_the_caller_insists() {
    let noise = Image { header: [1; _], ..blank() };
    for image in [first_disk(), moved(&first_disk(), 2), noise] {
        let model = Model::new(&image);
        let error = create(&model, &release(1), SectorSize::Large, false, None).unwrap_err();
        assert!(error.word() == "not-blank" && model.image() == image);
    }
    for image in cuts(&first_disk(), |it| create(it, &release(1), SectorSize::Large, true, None)) {
        let is_whole = |data: Vec<u8>| data == sample() || data.iter().all(|&byte| byte == 0);
        assert!(is_unfinished(&image) || is_whole(data(&image, 1)));
    }
}

#[test]
fn a_move_loses_nothing_at_any_cut_nor_at_a_second_one() {
    let (first, sample) = (first_disk(), sample());
    let end = moved(&first, 2);
    assert!(data(&end, 2) == sample);
    for image in cuts(&first, |model| settle(model, &release(2), 1)) {
        assert!(moved(&image, 2) == end);
        assert!(data(&moved(&image, 3), 3) == sample);
    }
    // From here the last sector alone is left to move, which keeps the number of reads small.
    let mut nearly = Image { header: half_moved()[0].header, ..end.clone() };
    *nearly.sectors.last_mut().unwrap() = first.sectors.last().unwrap().clone();
    for image in cuts(&nearly, |model| settle(model, &release(3), 1)) {
        assert!(data(&moved(&image, 3), 3) == sample);
    }
}

#[test]
fn after_a_move_the_older_release_reads_nothing() {
    let (first, second) = (first_disk(), moved(&first_disk(), 2));
    assert_eq!(refusal(&second, &release(1), 0).word(), "newer");
    let old = view(&Model::new(&Image { header: first.header, ..second }), 1);
    let mut offsets = (0..geometry().capacity()).step_by(SECTOR);
    assert!(offsets.all(|at| !old.read(at, &mut [0; SECTOR]).unwrap()));
}

#[test]
fn nothing_comes_from_below_the_floor_even_if_its_move_was_all_but_done() {
    for image in half_moved().into_iter().chain([first_disk()]) {
        for index in [2, 3] {
            let error = refusal(&image, &release(index), 2);
            assert!(matches!(error, Error::BelowFloor { index: 1, floor: 2 }), "{error}");
        }
    }
    let mut second = moved(&first_disk(), 2);
    second.sectors[300] = forged();
    assert!(!view(&Model::new(&second), 2).read(300 * SECTOR as u64, &mut [0; SECTOR]).unwrap());
    assert_eq!(settle(&Model::new(&second), &release(3), 2).unwrap().lost, [300 * SECTOR as u64]);
}

#[test]
fn the_floor_is_the_release_itself_unless_it_states_a_lower_one() {
    assert_eq!([None, Some(0), Some(2)].map(|it| release(2).floor(it).unwrap()), [2, 0, 2]);
    assert!(matches!(release(2).floor(Some(3)), Err(Error::HighFloor { floor: 3, own: 2 })));
    let lasting = Secrets::new(&SEAL_OF_9, &[], None, b"data");
    assert_eq!(lasting.floor(None).unwrap(), 0);
    assert!(matches!(lasting.floor(Some(0)), Err(Error::Identity(crate::Error::NotUpdatable))));
}

#[test]
fn a_replayed_move_mixes_no_forged_sector_into_newer_data() {
    let second = moved(&first_disk(), 2);
    let live = Model::new(&second);
    view(&live, 2).write(0, &[0x55; SECTOR]).unwrap();
    for mut image in half_moved().into_iter().take(1).chain([second, live.image()]) {
        (image.header, image.sectors[400]) = (half_moved()[0].header, forged());
        assert!(matches!(refusal(&image, &release(2), 1), Error::ChangedDuringMove));
    }
}

#[test]
fn no_forged_sector_is_ever_sealed_under_the_keys_of_the_real_disk() {
    let (first, sample) = (first_disk(), sample());
    let real_key = moved(&first, 2).sectors[0].as_ref().unwrap().0;
    let mut outcomes = Vec::new();
    for start in [first, half_moved().remove(0)] {
        for moment in 0..20 {
            let sector = forged();
            let swap = move |number, image: &mut Image| {
                if number == moment {
                    image.sectors[400] = sector.clone();
                }
            };
            let model = Model::with(&start, usize::MAX, Box::new(swap));
            outcomes.push(settle(&model, &release(2), 1).map_or_else(|it| it.word(), |_| "moved"));
            for (number, sealed) in model.0.written.borrow().iter() {
                assert!(sealed.0 != real_key || sealed.1 == sample[number * SECTOR..][..SECTOR]);
            }
        }
    }
    assert!(outcomes.contains(&"moved") && outcomes.contains(&"changed"));
}

#[test]
fn an_import_copies_what_it_first_read_and_other_data_gets_other_keys() {
    let size = CHUNK_SIZE + 2 * SECTOR as u64;
    let import = |old: &Model, size| {
        let (new, view) = (Model::new(&blank()), ModelView(old.0.clone(), forged().unwrap().0));
        (create(&new, &release(2), SectorSize::Large, false, Some((&view, size))), new.image())
    };
    let (_, image) = import(&Model::new(&first_disk()), size);
    let mut expected = sample();
    expected[size as usize..].fill(0);
    assert!(data(&image, 2) == expected);

    let forging_at = |moment| {
        let swap = move |number, image: &mut Image| {
            if number == moment {
                image.sectors[3] = forged();
            }
        };
        import(&Model::with(&first_disk(), usize::MAX, Box::new(swap)), size)
    };
    let key = |image: &Image| image.sectors[0].as_ref().unwrap().0;
    assert_ne!(key(&forging_at(0).1), key(&image));
    let (result, image) = forging_at(1);
    assert!(matches!(result, Err(Error::ChangedContent)) && is_unfinished(&image));
    let (result, image) = import(&Model::new(&first_disk()), SIZE);
    assert!(matches!(result, Err(Error::NoRoom { needed: SIZE, .. })) && image == blank());
}

#[test]
fn another_guest_or_label_is_foreign_and_each_byte_of_the_header_counts() {
    let seal = older_seal(&SEAL_OF_9, 8);
    for other in
        [Secrets::new(&[8; 32], &[], Some(1), b"data"), Secrets::new(&seal, &[], Some(1), b"logs")]
    {
        assert!(matches!(refusal(&first_disk(), &other, 0), Error::Foreign));
    }
    let good = half_moved()[0].header;
    for at in (0..520).chain([4095]) {
        let mut block = good;
        block[at] ^= 1;
        let expected = match at {
            0..16 | 40..104 => "foreign",
            16..20 | 32..40 => "newer",
            _ => "changed",
        };
        assert_eq!(Header::verify(&block, &release(2)).unwrap_err().word(), expected, "{at}");
    }
}

#[test]
fn a_header_with_a_good_mac_must_still_fit_the_disk_and_move_upwards() {
    let good = Header::verify(&first_disk().header, &release(1)).unwrap();
    let larger = Geometry::new(SIZE + 4096, SectorSize::Large).unwrap();
    let from_above = Move { from: KeyName { index: 2, ..good.key }, nonce: [0; 32] };
    for header in [Header { geometry: larger, ..good }, Header { moving: Some(from_above), ..good }]
    {
        let image = Image { header: header.seal(&release(1)).unwrap(), ..first_disk() };
        assert_eq!(refusal(&image, &release(2), 1).word(), "changed");
    }
}

#[test]
fn the_keys_are_those_that_openssl_derives_from_the_format() {
    let id = "0123456789abcdef".repeat(2);
    let name = KeyName { signer: Signer::Own, index: 7, id: id.as_bytes().try_into().unwrap() };
    let keys = release(9).keys(&name).unwrap();
    let seal = older_seal(&SEAL_OF_9, 2);
    assert_eq!(keys.data[..], openssl_kdf(96, &*seal, b"Disk:data", &format!("Data{id}")));
    assert_eq!(keys.owner[..], openssl_kdf(32, &*seal, b"Disk:data", &format!("Owner{id}")));
}

#[test]
fn sizes_and_names_have_limits() {
    for sector_size in [SectorSize::Small, SectorSize::Large] {
        let capacity = |size| Geometry::new(size, sector_size).map(|it| it.capacity()).ok();
        assert_eq!([0, (512 << 10) - 1, (4 << 40) + 4096, u64::MAX].map(capacity), [None; 4]);
        for size in [512 << 10, 1_000_000, 4 << 40] {
            assert!(capacity(size).is_some_and(|it| it > size / 3 && it % 4096 == 0), "{size}");
        }
    }
    for name in ["", "..", "a/b", "a b", "数据", "control", "pvmfw-8:0-raw", &"a".repeat(128)] {
        assert!(name.parse::<Name>().is_err(), "{name}");
    }
    assert!(["a".repeat(127), "my-data_2".into()].iter().all(|it| it.parse::<Name>().is_ok()));
}

#[test]
fn the_id_of_a_move_comes_from_the_hash_of_each_mebibyte() {
    let sha256 = |bytes: &[u8]| filter(&["openssl", "sha256", "-binary"], bytes);
    let digest = sha256(&sample().chunks(1 << 20).flat_map(sha256).collect::<Vec<_>>());
    let (salt, mut id) = (Sha512::digest("Disk:data"), [0; 32]);
    let hkdf = Hkdf::<Sha512>::new(Some(&salt), &SEAL_OF_9);
    hkdf.expand_multi_info(&[b"Id", &[4; 32], &digest], &mut id).unwrap();
    assert_eq!(moved(&first_disk(), 9).header[40..72], id);
}
