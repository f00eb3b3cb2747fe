//! Servers that are slow, and servers that mean to hold the client.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::thread;
use std::time::Duration;

use loader_core::Cause;

use crate::ota::{refuses, with_update};
use crate::server::{State, serve};

const DRIP: Duration = Duration::from_millis(20);

/// The URL of a server that sends `start`, and then `drop` again and again.
fn dripping(start: &'static str, drop: &'static str) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/update.bin", listener.local_addr().unwrap());
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let mut sent = client.read(&mut [0; 1024]).and(client.write_all(start.as_bytes()));
            while sent.is_ok() {
                thread::sleep(DRIP);
                sent = client.write_all(drop.as_bytes());
            }
        }
    });
    url
}

#[test]
fn a_steady_download_without_ranges_may_outlast_the_timeout_and_shows_its_progress() {
    let folder = with_update();
    let package = folder.read("update");
    let (url, server) = serve(package.clone());
    // It takes more than two and a half seconds.
    let pace = Some((package.len() / 128, DRIP));
    *server.lock().unwrap() = State { ignores_ranges: true, pace, ..Default::default() };
    let text = folder.run(&format!("ota apply d {url} --timeout 2"));
    assert_eq!(server.lock().unwrap().requests, [0]);
    let lines: Vec<_> = text.lines().filter(|it| it.starts_with("downloaded ")).collect();
    let last = format!("downloaded {0} of {0} bytes", package.len());
    assert!(lines.len() > 3 && lines.last() == Some(&&*last), "{text}");
}

#[test]
fn a_server_that_drips_is_given_up_on() {
    let folder = with_update();
    let (slow, server) = serve(folder.read("update"));
    server.lock().unwrap().pace = Some((8, DRIP));
    let urls = [
        slow,
        dripping("", ""),
        dripping("HTTP/1.1 200 OK\r\nLong: ", "a"),
        // The body is empty and its trailers never end, so the client's read of it never returns.
        dripping("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n", "A: b\r\n"),
    ];
    for url in urls {
        refuses(
            &folder,
            &format!("{url} --timeout 1"),
            "less than 64 KiB in 1 s",
            Cause::DownloadFailed,
        );
    }
}

#[test]
fn a_server_without_ranges_cannot_have_the_client_start_over_for_ever() {
    let folder = with_update();
    let package = folder.read("update");
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/update.bin", listener.local_addr().unwrap());
    thread::spawn(move || {
        // Each answer has one byte more than the one before.
        for (size, mut client) in (1..100).zip(listener.incoming().flatten()) {
            let answer = [b"HTTP/1.0 200 OK\r\n\r\n", &package[..size]].concat();
            let _ = client.read(&mut [0; 1024]).and(client.write_all(&answer));
        }
    });
    refuses(&folder, &url, "has started over 8 times", Cause::DownloadFailed);
}
