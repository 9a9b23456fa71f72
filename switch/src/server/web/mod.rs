//! The web page: the files in `page`, and the JSON that their scripts ask for.
//!
//! Only the `publisher` has the control plane. Once a second it leaves a `View`, and every request is
//! answered from the latest. So no viewer can change anything, or reach a worker. The publisher counts a
//! port's `flows` while a viewer asks for them. The past comes straight from the history's store.

mod access;
mod flows;
mod history;
mod publisher;
mod search;
mod subscriber;
mod tree;
mod view;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hyper::StatusCode;
use serde::Serialize;

use self::access::Access;
use self::publisher::Published;
use super::http::{self, Request, Response};
use super::metrics;
use crate::api::{History, Subject};
use crate::control::ControlPlane;
use crate::stats::search::SearchIndex;
use crate::util::error::Error;
use crate::util::sync::lock;
use crate::util::text::json_line;

/// A view that is older than this is not passed off as live.
const STALE: Duration = Duration::from_secs(5);

const JSON: &str = "application/json";
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Each file's path, type and text.
const FILES: &[(&str, &str, &str)] = &[
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/api.js", SCRIPT, include_str!("page/api.js")),
    ("/app.js", SCRIPT, include_str!("page/app.js")),
    ("/chart.js", SCRIPT, include_str!("page/chart.js")),
    ("/dom.js", SCRIPT, include_str!("page/dom.js")),
    ("/flows.js", SCRIPT, include_str!("page/flows.js")),
    ("/format.js", SCRIPT, include_str!("page/format.js")),
    ("/overview.js", SCRIPT, include_str!("page/overview.js")),
    ("/parts.js", SCRIPT, include_str!("page/parts.js")),
    ("/past.js", SCRIPT, include_str!("page/past.js")),
    ("/port.js", SCRIPT, include_str!("page/port.js")),
    ("/search.js", SCRIPT, include_str!("page/search.js")),
    ("/subscriber.js", SCRIPT, include_str!("page/subscriber.js")),
    ("/tree.js", SCRIPT, include_str!("page/tree.js")),
];

/// Where the page is served.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Endpoint {
    Address(SocketAddr),
    /// A socket that is already listening, which may be of another network namespace than ours.
    StandardInput,
}

impl Endpoint {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        match text {
            "-" => Ok(Self::StandardInput),
            _ if text.starts_with("::") => Err("write an IPv6 address like [::1]:9333".into()),
            _ => http::address(text).map(Self::Address),
        }
    }
}

/// A page whose socket is open, but which is not served yet.
pub(crate) struct Web {
    listener: TcpListener,
    pub(crate) address: SocketAddr,
    access: Access,
}

impl Web {
    pub(crate) fn open(endpoint: Endpoint, token_file: Option<&Path>) -> Result<Self, Error> {
        let (listener, access) = match endpoint {
            Endpoint::Address(address) => {
                let access = Access::new(address, token_file)?;
                (http::listen("--web", address)?, access)
            }
            Endpoint::StandardInput => {
                let message = "--web -: standard input is no listening TCP socket; give ADDR:PORT";
                let (listener, address) =
                    inherited_listener().ok_or(Error::Input(message.into()))?;
                (listener, Access::new(address, token_file)?)
            }
        };
        let address =
            listener.local_addr().map_err(|error| Error::cannot("serve the page", error))?;
        Ok(Self { listener, address, access })
    }

    pub(crate) fn serve(self, control_plane: Arc<ControlPlane>) -> io::Result<()> {
        let published = publisher::spawn(Arc::clone(&control_plane))?;
        let read_past =
            Box::new(move |subject: &Subject, since: &str| control_plane.history(subject, since));
        let site = Site { access: self.access, published, index: Mutex::default(), read_past };
        http::serve("web", self.listener, &["/api/past"], move |request| site.answer(request))
    }
}

fn inherited_listener() -> Option<(TcpListener, SocketAddr)> {
    let socket = io::stdin().as_fd().try_clone_to_owned().ok()?;
    if rustix::net::sockopt::socket_acceptconn(&socket) != Ok(true) {
        return None;
    }
    let listener = TcpListener::from(socket);
    let address = listener.local_addr().ok()?;
    Some((listener, address))
}

struct Site {
    access: Access,
    published: Arc<Mutex<Published>>,
    index: Mutex<SearchIndex>,
    read_past: Box<ReadPast>,
}

/// A subject's history since a time such as `24h`.
type ReadPast = dyn Fn(&Subject, &str) -> Result<History, Error> + Send + Sync;

impl Site {
    fn answer(&self, request: &Request) -> Response {
        let mut response = self.access.refusal(request).unwrap_or_else(|| self.route(request));
        access::isolate(&mut response);
        response
    }

    fn route(&self, request: &Request) -> Response {
        let path = request.uri.path();
        if let Some(&(_, content_type, text)) = FILES.iter().find(|&&(file, ..)| file == path) {
            return http::ok(content_type, text);
        }
        let view = lock(&self.published).view.clone();
        let Some(view) = view.filter(|view| view.taken.elapsed() < STALE) else {
            return http::refusal(StatusCode::SERVICE_UNAVAILABLE, "Its workers do not answer.");
        };

        let parameter = |wanted: &str| {
            let mut pairs = form_urlencoded::parse(request.uri.query()?.as_bytes());
            pairs.find(|(key, _)| key == wanted).map(|(_, value)| value.into_owned())
        };
        let text = |wanted: &str| parameter(wanted).unwrap_or_default();
        match path {
            "/metrics" => http::ok(metrics::CONTENT_TYPE, view.metrics()),
            "/api/overview" => http::ok(JSON, view.overview()),
            "/api/history" => {
                let after = text("after").parse().unwrap_or(0.0);
                let points = view
                    .port(&text("port"))
                    .map(|port| lock(&self.published).history.after(port, after));
                json(points)
            }
            "/api/past" => {
                let subject = match (parameter("subscriber"), parameter("node")) {
                    (Some(id), _) => Subject::Subscriber(id),
                    (_, Some(name)) => Subject::Node(name),
                    _ => Subject::Port(text("port")),
                };
                json((self.read_past)(&subject, &text("since")))
            }
            "/api/flows" => {
                json(view.port(&text("port")).map(|port| lock(&self.published).flows.ask(port)))
            }
            "/api/tree" => json(tree::page(&view, parameter("node").as_deref())),
            "/api/search" => json(search::page(&mut lock(&self.index), &view, &text("q"))),
            "/api/subscriber" => json(subscriber::page(&view, &text("id"))),
            _ => http::refusal(StatusCode::NOT_FOUND, "There is no such page."),
        }
    }
}

/// A request can fail only by naming something that the switch does not have.
fn json(result: Result<impl Serialize, Error>) -> Response {
    match result {
        Ok(value) => http::ok(JSON, json_line(&value)),
        Err(error) => http::refusal(StatusCode::NOT_FOUND, &error.to_string()),
    }
}
