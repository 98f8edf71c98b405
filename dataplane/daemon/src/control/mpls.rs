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
            let routes = fib.label_routes(after, LABELS_A_JOB).into_iter();
            Vec::from_iter(routes.map(|(label, route)| {
                record!(LabelRouteInfo {
                    label,
                    protocol: route.details.protocol,
                    paths: Describer { fib, links }.route(&route).paths,
                    mark: tables.hardware.route_mark(fib, &route),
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
