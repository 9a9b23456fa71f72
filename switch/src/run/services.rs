//! Starts what a switch offers beside forwarding: the control socket, the metrics and the histogram log.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::SystemTime;

use super::{ControlPlane, Options, cannot};
use crate::outputs::write_failed;
use crate::{Error, hdr_log, metrics};

/// Returns where the outcome of the histogram log will come, if there is one.
pub(super) fn start(
    options: &mut Options,
    keeper: &Arc<ControlPlane>,
    streams: &Arc<()>,
    started: SystemTime,
) -> Result<Option<mpsc::Receiver<Result<(), Error>>>, Error> {
    if let Some(listener) = &options.control {
        listener
            .serve(keeper.clone(), streams)
            .map_err(|error| cannot("serve the control socket", &error))?;
        tracing::info!("control socket at {:?}", listener.path);
    }
    if let Some(listener) = options.metrics.take() {
        let address = listener
            .local_addr()
            .and_then(|address| metrics::serve(listener, keeper.clone()).map(|()| address));
        tracing::info!(
            "metrics at http://{}/metrics",
            address.map_err(|error| cannot("serve metrics", &error))?
        );
    }
    let Some(output) = options.hdr_log.take() else { return Ok(None) };
    let (path, file, news) = (output.path.clone(), output.begin()?, keeper.subscribe(true));
    let names: Vec<String> = keeper.config().port_names().into_iter().map(String::from).collect();
    let ((done, outcome), held, keeper) = (mpsc::channel(), streams.clone(), keeper.clone());
    let thread = thread::Builder::new().name("hdr-log".into()).spawn(move || {
        let news = news;
        let result = hdr_log::write(file, &names, started, &news.news).and_then(|()| {
            if keeper.has_stopped() { Ok(()) } else { Err("it does not keep up".into()) }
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
