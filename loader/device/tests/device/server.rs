//! An HTTP server on loopback, with ranges, that can be made to fail.

use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

#[derive(Default)]
pub struct State {
    /// The start of each range that was asked for.
    pub requests: Vec<usize>,
    /// No byte from here on is sent.
    pub cut: Option<usize>,
    /// The most bytes in one response.
    pub portion: Option<usize>,
    pub ignores_ranges: bool,
    /// The body comes in pieces of this size, with this pause after each.
    pub pace: Option<(usize, Duration)>,
}

/// Starts a server for the package. Returns its URL, and the state that controls it.
pub fn serve(file: Vec<u8>) -> (String, Arc<Mutex<State>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (url, state) = (
        format!("http://{}/update.bin", listener.local_addr().unwrap()),
        Arc::<Mutex<State>>::default(),
    );
    let (shared, file) = (state.clone(), Arc::new(file));
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let lines = BufReader::new(&client)
                .lines()
                .map_while(Result::ok)
                .take_while(|it| !it.is_empty());
            let request = lines.collect::<Vec<_>>().join("\n").to_ascii_lowercase();
            let asked = request.split_once("range: bytes=").unwrap().1.split('-').next().unwrap();
            let mut state = shared.lock().unwrap();
            state.requests.push(asked.parse().unwrap());
            let (size, start) =
                (file.len(), if state.ignores_ranges { 0 } else { asked.parse().unwrap() });
            let status = match request.starts_with("get /update.bin ") {
                false => "404 Not Found".into(),
                true if state.ignores_ranges => "200 OK".into(),
                true => format!(
                    "206 Partial Content\r\nContent-Range: bytes {start}-{}/{size}",
                    size - 1
                ),
            };
            let end = state
                .cut
                .unwrap_or(size)
                .min(start + state.portion.unwrap_or(size))
                .clamp(start, size);
            let (head, file) = (
                format!("HTTP/1.1 {status}\r\nContent-Length: {}\r\n\r\n", size - start),
                file.clone(),
            );
            let (piece, pause) = state.pace.unwrap_or((size, Duration::ZERO));
            thread::spawn(move || {
                client.write_all(head.as_bytes())?;
                for piece in file[start..end].chunks(piece) {
                    client.write_all(piece)?;
                    thread::sleep(pause);
                }
                io::Result::Ok(())
            });
        }
    });
    (url, state)
}
