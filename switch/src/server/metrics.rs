//! The Prometheus endpoint.

use std::io;
use std::net::TcpListener;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use hyper::StatusCode;
use hyper::body::Bytes;

use super::http::{self, Request, Response};
use crate::control::ControlPlane;
use crate::render::prometheus;
use crate::util::sync::lock;

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";
/// Scrapes that come faster than this share an answer, so that no flood of them reaches the worker.
const FRESH: Duration = Duration::from_millis(20);

pub(crate) fn serve(listener: TcpListener, control_plane: Arc<ControlPlane>) -> io::Result<()> {
    let cache = PageCache { control_plane, last: Mutex::new(None) };
    http::serve("metrics", listener, &[], move |request| answer(request, &cache))
}

fn answer(request: &Request, cache: &PageCache) -> Response {
    if request.uri.path() != "/metrics" {
        return http::refusal(StatusCode::NOT_FOUND, "The metrics are at /metrics.");
    }
    match cache.page() {
        Some(page) => http::ok(CONTENT_TYPE, page),
        None => http::refusal(StatusCode::SERVICE_UNAVAILABLE, "The switch is stopping."),
    }
}

struct PageCache {
    control_plane: Arc<ControlPlane>,
    /// The last page, and when it was made.
    last: Mutex<Option<(Bytes, Instant)>>,
}

impl PageCache {
    /// `None` if the switch is stopping.
    fn page(&self) -> Option<Bytes> {
        let mut last = lock(&self.last);
        if let Some((page, made)) = &*last
            && made.elapsed() <= FRESH
        {
            return Some(page.clone());
        }
        let page = Bytes::from(prometheus::render(&self.control_plane.snapshot().ok()?));
        *last = Some((page.clone(), Instant::now()));
        Some(page)
    }
}
