//! Starts what a switch offers beside forwarding: the control socket, the metrics and the histogram log.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::SystemTime;

use super::{Options, cannot};
use crate::control::ControlPlane;
use crate::render::hdr_log;
use crate::server::metrics;
use crate::util::error::Error;
use crate::util::outputs::write_failed;

/// Returns where the outcome of the histogram log will come, if there is one.
pub(crate) fn start(
    options: &mut Options,
    control_plane: &Arc<ControlPlane>,
    streams: &Arc<()>,
    started: SystemTime,
) -> Result<Option<mpsc::Receiver<Result<(), Error>>>, Error> {
    if let Some(listener) = &options.control {
        listener
            .serve(control_plane.clone(), streams)
            .map_err(|error| cannot("serve the control socket", &error))?;
        tracing::info!("control socket at {:?}", listener.path);
    }
    if let Some(listener) = options.metrics.take() {
        let address = listener
            .local_addr()
            .and_then(|address| metrics::serve(listener, control_plane.clone()).map(|()| address));
        tracing::info!(
            "metrics at http://{}/metrics",
            address.map_err(|error| cannot("serve metrics", &error))?
        );
    }
    let Some(output) = options.hdr_log.take() else { return Ok(None) };
    let (path, file, news) = (output.path.clone(), output.begin()?, control_plane.subscribe(true));
    let names: Vec<String> =
        control_plane.config().port_names().into_iter().map(String::from).collect();
    let ((done, outcome), held, control_plane) =
        (mpsc::channel(), streams.clone(), control_plane.clone());
    let thread = thread::Builder::new().name("hdr-log".into()).spawn(move || {
        let news = news;
        let result = hdr_log::write(file, &names, started, &news.news).and_then(|()| {
            if control_plane.has_stopped() { Ok(()) } else { Err("it does not keep up".into()) }
        });
        let _ = done.send(
            result
                .map_err(|error| write_failed(&path, &*error))
                .inspect_err(|error| tracing::warn!("{error}")),
        );
        drop(held);
    });
    thread.map(|_| Some(outcome)).map_err(|error| cannot("start the histogram log", &error))
}
