//! Disks with bad sectors, without a header, or under the wrong key.

use super::super::noise::is_data;
use super::*;
use crate::Danger;

fn spoil(image: &mut Image, numbers: impl IntoIterator<Item = usize>) {
    numbers
        .into_iter()
        .for_each(|it| image.sectors[it] = Some(Rc::new(([0; 96], vec![0xee; SECTOR]))));
}

fn spoilt(numbers: impl IntoIterator<Item = usize>) -> Image {
    let mut image = first_disk();
    spoil(&mut image, numbers);
    image
}

/// The numbers of the sectors that release `index` cannot read. All others must hold the sample.
#[track_caller]
fn unreadable(image: &Image, index: u64) -> Vec<usize> {
    let (view, mut sector) = (view(&Model::new(image), index), [0; SECTOR]);
    let is_lost = |&(number, expected): &(usize, &[u8])| {
        let is_good = view.read((number * SECTOR) as u64, &mut sector).unwrap();
        assert!(!is_good || sector == expected);
        !is_good
    };
    sample().chunks(SECTOR).enumerate().filter(is_lost).map(|it| it.0).collect()
}

#[test]
fn a_bad_sector_costs_a_move_that_sector_alone_and_stays_an_error() {
    let bad = [0, 1, 255, 256, 300, blank().sectors.len() - 1];
    let model = Model::new(&spoilt(bad));
    assert_eq!(settle(&model, &release(2), 1).unwrap().lost, bad.map(|it| (it * SECTOR) as u64));
    assert_eq!(unreadable(&model.after_cut(|| false), 2), bad);
    assert_eq!(unreadable(&moved(&model.image(), 3), 3), bad);
}

#[test]
fn a_move_past_a_bad_sector_survives_each_cut() {
    let images = cuts(&spoilt([300]), |model| settle(model, &release(2), 1));
    assert!(images.len() > 6);
    images.iter().for_each(|image| assert_eq!(unreadable(&moved(image, 2), 2), [300]));
}

#[test]
fn a_lost_sector_gets_other_keys_than_one_of_zeroes() {
    let zeroed = Model::new(&first_disk());
    view(&zeroed, 1).write(300 * SECTOR as u64, &[0; SECTOR]).unwrap();
    assert_ne!(moved(&spoilt([300]), 2).header, moved(&zeroed.image(), 2).header);
}

#[test]
fn a_fault_that_passes_loses_nothing() {
    let good = first_disk().sectors[300].clone();
    let mut lost = Vec::new();
    for moment in 0..60 {
        let good = good.clone();
        let heal = move |number, image: &mut Image| {
            if number == moment {
                image.sectors[300] = good.clone();
            }
        };
        let model = Model::with(&spoilt([300]), usize::MAX, Box::new(heal));
        settle(&model, &release(2), 1).unwrap();
        lost.push(unreadable(&model.image(), 2).len());
    }
    // The first reading takes 20 steps. Only a sector that is still bad at the second is given up.
    assert!(lost[..=20] == [0; 21] && lost[59] == 1, "{lost:?}");
}

#[test]
fn many_bad_sectors_stop_a_move_before_its_first_write() {
    assert_eq!(unreadable(&moved(&spoilt(0..128), 2), 2).len(), 128);
    let (image, allowed) = (spoilt(0..129), release(2).allowing(&[Danger::ManyBadSectors]));
    assert_eq!(refusal(&image, &release(2), 1).danger(), Some(Danger::ManyBadSectors));
    let model = Model::new(&image);
    settle(&model, &allowed, 1).unwrap();
    assert_eq!(unreadable(&model.image(), 2), Vec::from_iter(0..129));
}

#[test]
fn a_sector_that_goes_bad_during_a_move_is_passed_only_on_request() {
    let mut image = half_moved().remove(0);
    spoil(&mut image, [400]);
    assert_eq!(refusal(&image, &release(2), 1).danger(), Some(Danger::UnverifiedMove));
    let model = Model::new(&image);
    settle(&model, &release(2).allowing(&[Danger::UnverifiedMove]), 1).unwrap();
    assert_eq!(unreadable(&model.image(), 2), [400]);
}

#[test]
fn a_disk_that_only_starts_with_zeroes_is_not_blank() {
    let only = |number| {
        let mut image = blank();
        spoil(&mut image, [number]);
        image
    };
    let middle = SIZE as usize / 2 / SECTOR - 1;
    let headless = Image { header: ZEROES, ..first_disk() };
    for image in [headless, only(15), only(middle), only(blank().sectors.len() - 1)] {
        assert_eq!(refusal(&image, &release(1), 0).word(), "foreign");
        let model = Model::new(&image);
        let error = create(&model, &release(1), SectorSize::Large, false, None).unwrap_err();
        assert!(error.word() == "not-blank" && model.image() == image);
    }
}

#[test]
fn an_old_disk_is_data_if_most_of_what_was_written_at_its_start_is_no_noise() {
    let mut random = fastrand::Rng::with_seed(1);
    // For each sector: `d` is data, `n` is noise, and `-` was never written.
    let mut judge = |sectors: &str| {
        let (mut stored, mut plain) = ([1; 4096], ZEROES);
        random.fill(&mut plain);
        for (number, kind) in sectors.chars().enumerate() {
            let place = number * 512..(number + 1) * 512;
            match kind {
                'd' => plain[place].fill_with(|| random.u8(b' '..=b'~')),
                '-' => stored[place].fill(0),
                _ => {}
            }
        }
        is_data(&stored, &plain)
    };
    for _ in 0..200 {
        assert!(["dddddddd", "d-------", "--dddnnd"].map(&mut judge) == [true; 3]);
        assert!(["nnnnnnnn", "--------", "n-------", "dnnnnnnn"].map(&mut judge) == [false; 4]);
    }
}
