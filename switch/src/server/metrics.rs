//! The Prometheus endpoint: just enough HTTP to answer `GET /metrics`.

use std::io::{self, BufReader, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::clients as serve;
use super::clients::Line;
use crate::control::ControlPlane;
use crate::util::error::Error;

const MAX_HEAD: u64 = 16 << 10;
/// Scrapes that come faster than this share an answer, so that no flood of them reaches the worker.
const FRESH: Duration = Duration::from_millis(20);

/// A port alone means the loopback address.
pub(crate) fn address(text: &str) -> Result<SocketAddr, String> {
    let local =
        text.trim_start_matches(':').parse().ok().map(|port| (Ipv4Addr::LOCALHOST, port).into());
    let found = local.or_else(|| text.to_socket_addrs().ok()?.next());
    found.ok_or_else(|| "write it like 127.0.0.1:9332, or [::]:9332 for all addresses".into())
}

pub(crate) fn listen(address: SocketAddr) -> Result<TcpListener, Error> {
    TcpListener::bind(address).map_err(|error| {
        Error::Runtime(format!(
            "--metrics {address}: {error}; choose a free port, and an address of this host"
        ))
    })
}

pub(crate) fn serve(listener: TcpListener, control_plane: Arc<ControlPlane>) -> io::Result<()> {
    let last = Arc::new(Mutex::new(None::<(Instant, Arc<str>)>));
    let page = move || {
        let mut last = last.lock().unwrap_or_else(PoisonError::into_inner);
        if last.as_ref().is_none_or(|(made, _)| made.elapsed() > FRESH) {
            *last = control_plane
                .snapshot()
                .ok()
                .map(|snapshot| crate::render::prometheus::render(&snapshot).into())
                .map(|page| (Instant::now(), page));
        }
        last.as_ref().map(|(_, page)| page.clone())
    };
    serve::spawn(
        "metrics",
        move || Ok(listener.accept()?.0),
        move |client| answer(&client.stream, &page),
    )
}

/// The request line, once the whole head has come.
fn read_head(stream: &TcpStream) -> io::Result<Option<String>> {
    let (mut reader, mut first) = (BufReader::new(stream.take(MAX_HEAD)), None);
    while let Line::Whole(line) = serve::read_line(&mut reader, MAX_HEAD as usize)? {
        if line.trim_ascii().is_empty() {
            return Ok(first);
        }
        first.get_or_insert_with(|| String::from_utf8_lossy(&line).into_owned());
    }
    Ok(None)
}

fn answer(mut stream: &TcpStream, page: impl Fn() -> Option<Arc<str>>) -> io::Result<()> {
    stream.set_read_timeout(Some(serve::PATIENCE))?;
    stream.set_write_timeout(Some(serve::PATIENCE))?;
    let request = read_head(stream)?.unwrap_or_default();
    let words: Vec<&str> = request.split_whitespace().collect();
    let (status, body) = match words[..] {
        ["GET" | "HEAD", path, _] if path.split('?').next() == Some("/metrics") => page()
            .map_or(("503 Service Unavailable", "The switch is stopping.\n".into()), |page| {
                ("200 OK", page)
            }),
        ["GET" | "HEAD", _, _] => ("404 Not Found", "The metrics are at /metrics.\n".into()),
        [_, _, _] => ("405 Method Not Allowed", "This endpoint is read-only.\n".into()),
        _ => ("400 Bad Request", "Send GET /metrics.\n".into()),
    };
    let (len, body) = (body.len(), if words.first() == Some(&"HEAD") { "" } else { &body });
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {len}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n"
    );
    stream.write_all((head + body).as_bytes())?;
    // To close with a request's body unread would reset the connection, and lose the answer.
    stream.shutdown(Shutdown::Write)?;
    io::copy(&mut stream.take(MAX_HEAD), &mut io::sink()).map(drop)
}
