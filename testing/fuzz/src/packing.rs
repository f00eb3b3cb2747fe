//! Compressed data, for seeds.

use std::io::Write;

use flate2::write::ZlibEncoder;
use flate2::{Compression, GzBuilder};
use lzma_rust2::{CheckType, XzOptions, XzWriter};
use ruzstd::encoding::{CompressionLevel, compress_to_vec};

use crate::input::{padded, put, words};

/// The smallest thing that passes for an arm64 kernel.
pub fn kernel() -> Vec<u8> {
    let mut image: Vec<u8> = padded(&words(&[0, 0, 0, 0, 4096]), 64);
    put(&mut image, 56, b"ARM\x64");
    [image, b"a kernel, and more of a kernel. ".repeat(6)].concat()
}

pub fn gzip(plain: &[u8]) -> Vec<u8> {
    let header = GzBuilder::new().filename("Image").extra(*b"extra");
    let mut writer = header.write(Vec::new(), Compression::best());
    writer.write_all(plain).unwrap();
    writer.finish().unwrap()
}

pub fn zlib(plain: &[u8]) -> Vec<u8> {
    let mut writer = ZlibEncoder::new(Vec::new(), Compression::best());
    writer.write_all(plain).unwrap();
    writer.finish().unwrap()
}

pub fn zstd(plain: &[u8]) -> Vec<u8> {
    compress_to_vec(plain, CompressionLevel::Fastest)
}

pub fn lz4(plain: &[u8]) -> Vec<u8> {
    let mut writer = lz4_flex::frame::FrameEncoder::new(Vec::new());
    writer.write_all(plain).unwrap();
    writer.finish().unwrap()
}

pub fn legacy_lz4(plain: &[u8]) -> Vec<u8> {
    [legacy_lz4::pack(plain), words(&[plain.len() as u32])].concat()
}

/// Compresses with xz, without a checksum of the content, which a mutation would break.
pub fn xz(plain: &[u8]) -> Vec<u8> {
    let mut options = XzOptions::with_preset(0);
    options.set_check_sum_type(CheckType::None);
    options.lzma_options.dict_size = 4096;
    let mut writer = XzWriter::new(Vec::new(), options).unwrap();
    writer.write_all(plain).unwrap();
    writer.finish().unwrap()
}

pub fn zboot(packed: &[u8]) -> Vec<u8> {
    let header = [&b"MZ\0\0zimg"[..], &words(&[56, packed.len() as u32])].concat();
    [&padded(&header, 56), packed].concat()
}
