//! The Prometheus endpoint: just enough HTTP to answer `GET /metrics`.

use std::io::{self, BufReader, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::clients::{self, Line};
use crate::control::ControlPlane;
use crate::render::prometheus;
use crate::util::error::Error;
use crate::util::sync::lock;

const MAX_HEAD: u64 = 16 << 10;
/// Scrapes that come faster than this share an answer, so that no flood of them reaches the worker.
const FRESH: Duration = Duration::from_millis(20);

/// A port alone means the loopback address.
pub(crate) fn address(text: &str) -> Result<SocketAddr, String> {
    if let Ok(port) = text.trim_start_matches(':').parse() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let found = text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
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
    let cache = Arc::new(PageCache { control_plane, last: Mutex::new(None) });
    let accept = move || listener.accept().map(|(stream, _)| stream);
    clients::spawn("metrics", accept, move |client| answer(&client.stream, &cache))
}

struct PageCache {
    control_plane: Arc<ControlPlane>,
    /// The last page, and when it was made.
    last: Mutex<Option<(Arc<str>, Instant)>>,
}

impl PageCache {
    /// `None` if the switch is stopping.
    fn page(&self) -> Option<Arc<str>> {
        let mut last = lock(&self.last);
        if let Some((page, made)) = &*last
            && made.elapsed() <= FRESH
        {
            return Some(Arc::clone(page));
        }
        let page: Arc<str> = prometheus::render(&self.control_plane.snapshot().ok()?).into();
        *last = Some((Arc::clone(&page), Instant::now()));
        Some(page)
    }
}

/// The request line, once the whole head has come.
fn read_head(stream: &TcpStream) -> io::Result<Option<String>> {
    let mut reader = BufReader::new(stream.take(MAX_HEAD));
    let mut first = None;
    while let Line::Whole(line) = clients::read_line(&mut reader, MAX_HEAD as usize)? {
        if line.trim_ascii().is_empty() {
            return Ok(first);
        }
        if first.is_none() {
            first = Some(String::from_utf8_lossy(&line).into_owned());
        }
    }
    Ok(None)
}

fn answer(mut stream: &TcpStream, cache: &PageCache) -> io::Result<()> {
    stream.set_read_timeout(Some(clients::TIMEOUT))?;
    stream.set_write_timeout(Some(clients::TIMEOUT))?;
    let request = read_head(stream)?.unwrap_or_default();
    let words: Vec<&str> = request.split_whitespace().collect();
    let (status, body) = match words[..] {
        ["GET" | "HEAD", path, _] if path.split('?').next() == Some("/metrics") => {
            match cache.page() {
                Some(page) => ("200 OK", page),
                None => ("503 Service Unavailable", "The switch is stopping.\n".into()),
            }
        }
        ["GET" | "HEAD", _, _] => ("404 Not Found", "The metrics are at /metrics.\n".into()),
        [_, _, _] => ("405 Method Not Allowed", "This endpoint is read-only.\n".into()),
        _ => ("400 Bad Request", "Send GET /metrics.\n".into()),
    };
    let mut response = format!(
        "HTTP/1.1 {status}\r\n\
         Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\n\
         Allow: GET, HEAD\r\n\
         Connection: close\r\n\r\n",
        body.len()
    );
    if words.first() != Some(&"HEAD") {
        response += &body;
    }
    stream.write_all(response.as_bytes())?;
    // To close with a request's body unread would reset the connection, and lose the answer.
    stream.shutdown(Shutdown::Write)?;
    io::copy(&mut stream.take(MAX_HEAD), &mut io::sink())?;
    Ok(())
}
