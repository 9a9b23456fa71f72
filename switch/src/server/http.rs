//! An HTTP server that only answers GET and HEAD, for the metrics and the web page.
//!
//! Each server has one thread, and a second for answers that wait for the disk. A connection carries one request, and is bounded in bytes and in time, so
//! no client can hold up another or make the memory grow.

use std::collections::VecDeque;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::{Method, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::sync::Semaphore;
use tokio::task::{JoinError, JoinHandle};

use crate::util::error::Error;

/// Beyond this, a new connection displaces the oldest.
const MAX_CONNECTIONS: usize = 128;
/// The bytes of a request's line and headers. A body is never read.
const MAX_HEAD: usize = 16 << 10;
/// The time for those to come, and the time for the whole exchange.
const HEAD_TIME: Duration = Duration::from_secs(10);
const CONNECTION_TIME: Duration = Duration::from_secs(30);

pub(super) type Request = hyper::http::request::Parts;
pub(super) type Response = hyper::Response<Full<Bytes>>;

/// A port alone means the loopback address.
pub(crate) fn address(text: &str) -> Result<SocketAddr, String> {
    if let Ok(port) = text.trim_start_matches(':').parse() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let found = text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
    found.ok_or_else(|| "write it like 127.0.0.1:9332, or [::]:9332 for all addresses".into())
}

/// `flag` is the one that named the address.
pub(crate) fn listen(flag: &str, address: SocketAddr) -> Result<TcpListener, Error> {
    TcpListener::bind(address).map_err(|error| {
        Error::Runtime(format!(
            "{flag} {address}: {error}; choose a free port, and an address of this host"
        ))
    })
}

pub(super) fn ok(content_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

/// `why` is a sentence for a person.
pub(super) fn refusal(status: StatusCode, why: &str) -> Response {
    let mut response = ok("text/plain; charset=utf-8", format!("{why}\n"));
    *response.status_mut() = status;
    response
}

/// Starts a thread that serves for as long as the process runs. `answer` must not wait for long, except for the
/// `slow_paths`. Those are answered one at a time, and hold up no other.
pub(super) fn serve(
    name: &str,
    listener: TcpListener,
    slow_paths: &'static [&'static str],
    answer: impl Fn(&Request) -> Response + Send + Sync + 'static,
) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    listener.set_nonblocking(true)?;
    let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
    let slow_turn = Arc::new(Semaphore::new(1));
    let responder = Responder { answer: Box::new(answer), slow_paths, slow_turn };
    let run = move || runtime.block_on(accept(listener, Arc::new(responder)));
    std::thread::Builder::new().name(name.into()).spawn(run)?;
    Ok(())
}

struct Responder {
    answer: Box<dyn Fn(&Request) -> Response + Send + Sync>,
    slow_paths: &'static [&'static str],
    /// A request waits for it within its connection, and so ends with that.
    slow_turn: Arc<Semaphore>,
}

impl Responder {
    async fn respond(self: Arc<Self>, request: Request) -> Result<Response, JoinError> {
        if request.method != Method::GET && request.method != Method::HEAD {
            return Ok(read_only());
        }
        if !self.slow_paths.contains(&request.uri.path()) {
            return Ok((self.answer)(&request));
        }
        let turn = Arc::clone(&self.slow_turn).acquire_owned().await;
        let answer = move || {
            let _turn = turn;
            (self.answer)(&request)
        };
        tokio::task::spawn_blocking(answer).await
    }
}

async fn accept(listener: tokio::net::TcpListener, responder: Arc<Responder>) {
    // The oldest is first.
    let mut connections: VecDeque<JoinHandle<()>> = VecDeque::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely. That passes.
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        connections.retain(|connection| !connection.is_finished());
        if connections.len() >= MAX_CONNECTIONS
            && let Some(oldest) = connections.pop_front()
        {
            oldest.abort();
        }
        connections.push_back(tokio::spawn(converse(stream, Arc::clone(&responder))));
        // A request that has already come is answered before a flood of connections can displace it.
        tokio::task::yield_now().await;
    }
}

async fn converse(stream: tokio::net::TcpStream, responder: Arc<Responder>) {
    let service = hyper::service::service_fn(|request: hyper::Request<Incoming>| {
        let (head, _) = request.into_parts();
        Arc::clone(&responder).respond(head)
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIME)
        .max_buf_size(MAX_HEAD)
        .keep_alive(false)
        // `nc` closes its half once it has sent the request.
        .half_close(true)
        .title_case_headers(true)
        .serve_connection(TokioIo::new(stream), service);
    // A client's troubles are its own.
    let _ = tokio::time::timeout(CONNECTION_TIME, connection).await;
}

fn read_only() -> Response {
    let mut response = refusal(StatusCode::METHOD_NOT_ALLOWED, "This endpoint is read-only.");
    response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
    response
}
