//! Listing the pins.

use std::net::IpAddr;

use holdfast_api::{PinFilter, PinInfo, Reply, record};
use holdfast_fib::{PinState, PinView};

use super::describe::{Describer, Inspector};
use super::routes::to_exactly;
use super::{Answered, Replies};

pub async fn list(tables: &Inspector, filter: PinFilter, out: &mut Replies) -> Answered {
    if let Some(prefix) = filter.route {
        let job = tables.ask(move |it| to_exactly(it.fib, prefix.trunc()).map(drop));
        job.await?;
    }
    let mut next = Some(0);
    while let Some(from) = next {
        let (filter, links) = (filter.clone(), tables.mirror.links());
        let job = tables.writer.ask(move |it| {
            let (pins, next) = it.fib.pins(from);
            let (describer, wanted) = (Describer::new(it, &links), pins.iter());
            let wanted = wanted.filter(|pin| matches(&filter, pin));
            let found = wanted.filter_map(|pin| describe(describer, pin));
            (Vec::from_iter(found), next)
        });
        let found;
        (found, next) = job.await;
        out.send(found.into_iter().map(Reply::Pin)).await?;
    }
    Ok(())
}

fn matches(filter: &PinFilter, pin: &PinView) -> bool {
    let canonical = |it: IpAddr| it.to_canonical();
    let gateway = pin.next_hop.path().and_then(|it| it.gateway);
    (filter.family).is_none_or(|it| it == pin.route.family())
        && (filter.route).is_none_or(|it| it.trunc() == pin.route.destination)
        && (filter.via.is_none() || filter.via.map(canonical) == gateway.map(canonical))
}

/// `None` if the pin no longer counts.
fn describe(describer: Describer, pin: &PinView) -> Option<PinInfo> {
    let state = match pin.state {
        PinState::Open => "open",
        PinState::HalfOpen => "half_open",
        PinState::Closed => "closed",
        PinState::Void => return None,
    };
    let [source, destination] = pin.key.addresses();
    let [source_port, destination_port] =
        (pin.key.port_numbers()).map(|port| Some(port).filter(|&it| it != 0));
    Some(record!(PinInfo {
        source: Some(source).filter(|it| !it.is_unspecified()),
        destination: Some(destination),
        ip_protocol: Some(pin.key.protocol).filter(|&it| it != 0),
        source_port,
        destination_port,
        route: Some(pin.route),
        bucket: pin.bucket,
        path: describer.path(&pin.next_hop, 1),
        state: state.into(),
        idle_time: pin.idle_time.as_secs_f64(),
    }))
}
