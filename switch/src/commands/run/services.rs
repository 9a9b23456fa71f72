//! What a switch offers beside forwarding: the control socket, the metrics, the web page, the history and the histogram log.

use std::net::TcpListener;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use super::RunArgs;
use crate::control::ControlPlane;
use crate::control::events::Wanted;
use crate::render::hdr_log;
use crate::server::socket::Listener;
use crate::server::web::Web;
use crate::server::{control, http, metrics};
use crate::util::error::Error;
use crate::util::outputs::{Output, write_failed};

/// How long streams get to write their last lines.
const DRAIN_TIME: Duration = Duration::from_secs(2);

pub(super) struct Services {
    control: Option<Listener>,
    /// These three pass to their threads at the start.
    metrics: Option<TcpListener>,
    web: Option<Web>,
    hdr_log: Option<Output>,
    hdr_log_outcome: Option<Receiver<Result<(), Error>>>,
    /// Each stream holds a copy until it has written its last line.
    streams: Arc<()>,
}

impl Services {
    /// It has no sockets yet.
    pub(super) fn new(hdr_log: Option<Output>) -> Self {
        let streams = Arc::new(());
        Self { control: None, metrics: None, web: None, hdr_log, hdr_log_outcome: None, streams }
    }

    /// Binds the sockets, but serves nothing yet.
    pub(super) fn bind(&mut self, args: &RunArgs) -> Result<(), Error> {
        self.control = match &args.control {
            _ if args.no_control => None,
            Some(path) => Some(Listener::at(path)?),
            None => Listener::in_runtime_directory(),
        };
        self.metrics =
            args.metrics.map(|address| http::listen("--metrics", address)).transpose()?;
        self.web =
            args.web.map(|endpoint| Web::open(endpoint, args.web_token.as_deref())).transpose()?;
        Ok(())
    }

    pub(super) fn start(
        &mut self,
        control_plane: &Arc<ControlPlane>,
        started: SystemTime,
    ) -> Result<(), Error> {
        let recording = control_plane.recorder.start(&self.streams);
        recording.map_err(|error| Error::cannot("start the history", error))?;
        if let Some(listener) = &self.control {
            control::serve(listener, Arc::clone(control_plane), &self.streams)
                .map_err(|error| Error::cannot("serve the control socket", error))?;
            tracing::info!("control socket at {:?}", listener.path);
        }
        if let Some(listener) = self.metrics.take() {
            let failure = |error| Error::cannot("serve metrics", error);
            let address = listener.local_addr().map_err(failure)?;
            metrics::serve(listener, Arc::clone(control_plane)).map_err(failure)?;
            tracing::info!("metrics at http://{address}/metrics");
        }
        if let Some(web) = self.web.take() {
            let address = web.address;
            web.serve(Arc::clone(control_plane))
                .map_err(|error| Error::cannot("serve the page", error))?;
            tracing::info!("web page at http://{address}/");
        }
        if let Some(output) = self.hdr_log.take() {
            self.start_hdr_log(output, Arc::clone(control_plane), started)?;
        }
        Ok(())
    }

    fn start_hdr_log(
        &mut self,
        output: Output,
        control_plane: Arc<ControlPlane>,
        started: SystemTime,
    ) -> Result<(), Error> {
        let path = output.path.clone();
        let file = output.begin()?;
        let subscription = control_plane.subscribe(Wanted::Intervals);
        let config = control_plane.config();
        let names: Vec<String> = config.ports.iter().map(|port| port.name.clone()).collect();
        let (done, outcome) = mpsc::channel();
        let stream = Arc::clone(&self.streams);

        let write_log = move || {
            let mut written = hdr_log::write(file, &names, started, subscription.intervals());
            if written.is_ok() && !control_plane.has_stopped() {
                written = Err("it does not keep up".into());
            }
            let written = written.map_err(|error| write_failed(&path, &*error));
            if let Err(error) = &written {
                tracing::warn!("{error}");
            }
            let _ = done.send(written);
            drop(stream);
        };
        let spawned = thread::Builder::new().name("hdr-log".into()).spawn(write_log);
        spawned.map_err(|error| Error::cannot("start the histogram log", error))?;
        self.hdr_log_outcome = Some(outcome);
        Ok(())
    }

    /// Waits for the streams' last lines. It fails if the histogram log could not be written whole.
    pub(super) fn finish(self) -> Result<(), Error> {
        let give_up = Instant::now() + DRAIN_TIME;
        while Arc::strong_count(&self.streams) > 1 && Instant::now() < give_up {
            thread::sleep(Duration::from_millis(1));
        }
        let Some(outcome) = &self.hdr_log_outcome else { return Ok(()) };
        match outcome.try_recv() {
            Ok(written) => written,
            Err(_) => Err(Error::Runtime("--hdr-log: its reader does not keep up".into())),
        }
    }
}
