//! Listing label routes.

use holdfast_api::{LabelRouteInfo, Reply, record};

use super::{Answered, Replies};
use crate::describe::Describer;
use crate::kernel::SharedMirror;
use crate::writer::Writer;

const LABELS_A_JOB: usize = 256;

pub async fn labels(writer: &Writer, mirror: &SharedMirror, out: &mut Replies) -> Answered {
    let mut after = None;
    loop {
        let links = mirror.links();
        let job = writer.ask(move |tables| {
            let (fib, links) = (&tables.fib, &links);
            let routes = fib.label_routes(after).take(LABELS_A_JOB);
            Vec::from_iter(routes.map(|route| {
                record!(LabelRouteInfo {
                    label: route.key,
                    protocol: route.details.protocol,
                    paths: Describer { fib, links }.paths(&route),
                    mark: tables.hardware.mark(route.key.into()),
                    stale: route.stale,
                })
            }))
        });
        let routes = job.await;
        let Some(last) = routes.last() else {
            return Ok(());
        };
        after = Some(last.label);
        out.send(routes.into_iter().map(Reply::LabelRoute)).await?;
    }
}
