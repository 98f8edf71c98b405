//! `/metrics`, built at each scrape from the same totals that the CLI shows.

use std::convert::Infallible;
use std::rc::Rc;

use holdfast_api::{Counters, FpmStats, LinkInfo, Status};
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use prometheus::{GaugeVec, IntCounterVec, Opts, Registry, TEXT_FORMAT, TextEncoder};
use tokio::net::TcpListener;

use crate::control::{self, status};
use crate::daemon::{Daemon, accept};

pub async fn serve(daemon: &Rc<Daemon>, listener: TcpListener) {
    loop {
        let (stream, _) = accept(async || listener.accept().await).await;
        let daemon = Rc::clone(daemon);
        tokio::task::spawn_local(async move {
            let service = service_fn(|request| respond(&daemon, request));
            let mut http = http1::Builder::new();
            let http = http.timer(TokioTimer::new());
            // A client that breaks off concerns nobody else.
            let _ = http.serve_connection(TokioIo::new(stream), service).await;
        });
    }
}

async fn respond(
    daemon: &Daemon,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let (code, text) = if request.uri().path() == "/metrics" {
        let (status, fpm) = (status::status(daemon).await, status::fpm(daemon).await);
        match render(&status, &fpm, &control::ports(daemon)) {
            Ok(text) => (StatusCode::OK, text),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
        }
    } else {
        (
            StatusCode::NOT_FOUND,
            "The metrics are at /metrics.\n".into(),
        )
    };
    let mut response = Response::new(Full::from(text));
    *response.status_mut() = code;
    let format = HeaderValue::from_static(TEXT_FORMAT);
    response.headers_mut().insert(CONTENT_TYPE, format);
    Ok(response)
}

/// A family's samples, with the name of its one label if it has any.
struct Samples<'a>(Option<&'static str>, Vec<(&'a str, u64)>);

fn one<'a>(value: u64) -> Samples<'a> {
    Samples(None, vec![("", value)])
}

fn by<'a>(label: &'static str, counters: &'a Counters) -> Samples<'a> {
    let samples = counters.iter().map(|(name, &count)| (name.as_str(), count));
    Samples(Some(label), samples.collect())
}

/// A name that ends in `_total` is a counter's, and any other a gauge's.
#[rustfmt::skip]
fn families<'a>(
    status: &'a Status,
    fpm: &'a FpmStats,
    ports: &'a [LinkInfo],
) -> Vec<(&'static str, &'static str, Samples<'a>)> {
    let by_port = |value: fn(&LinkInfo) -> u64| {
        Samples(Some("port"), ports.iter().map(|port| (port.name.as_str(), value(port))).collect())
    };
    let routes = vec![("ipv4", status.routes.ipv4), ("ipv6", status.routes.ipv6)];
    vec![
        ("build_info", "Always 1.", Samples(Some("version"), vec![(&status.version, 1)])),
        ("uptime_seconds", "Time since the start.", one(status.uptime as u64)),
        ("packets_total", "Packets that workers received.", by("verdict", &status.verdicts)),
        ("slow_path_packets_total", "Packets past the slow path.", by("outcome", &status.slow_path)),
        ("port_receive_packets_total", "Frames received.", by_port(|it| it.rx_packets)),
        ("port_receive_bytes_total", "Bytes received.", by_port(|it| it.rx_bytes)),
        ("port_receive_drops_total", "Frames lost on the way in.", by_port(|it| it.rx_dropped)),
        ("port_transmit_packets_total", "Frames sent.", by_port(|it| it.tx_packets)),
        ("port_transmit_bytes_total", "Bytes sent.", by_port(|it| it.tx_bytes)),
        ("port_transmit_drops_total", "Frames lost on the way out.", by_port(|it| it.tx_dropped)),
        ("routes", "Routes that forward.", Samples(Some("family"), routes)),
        ("held_routes", "Routes that wait for their next hop.", one(status.routes.held)),
        ("stale_routes", "Routes from an earlier FPM connection.", one(status.routes.stale)),
        ("nexthops", "Next-hop objects and groups.", one(status.nexthops)),
        ("bucket_tables", "Bucket tables.", one(status.bucket_tables)),
        ("unbalanced_bucket_tables", "Tables with a member short.", one(status.unbalanced_tables)),
        ("bucket_table_cap_hits_total", "Moves that met the table cap.", one(status.table_cap_hits)),
        ("bucket_migrations_total", "Buckets that moved.", by("cause", &status.bucket_migrations)),
        ("table_bytes", "Size of the tables that workers read.", one(status.table_bytes)),
        ("fpm_connected", "1 while a RIB is connected.", one(fpm.peer.is_some().into())),
        ("fpm_connections_total", "Connections that sent a valid frame.", one(fpm.connections)),
        ("fpm_bytes_total", "FPM bytes received.", one(fpm.bytes)),
        ("fpm_frames_total", "FPM frames processed.", one(fpm.frames)),
        ("fpm_messages_total", "FPM messages received.", by("kind", &fpm.messages)),
        ("fpm_skipped_messages_total", "Messages of unknown kinds.", one(fpm.skipped_messages)),
        ("fpm_skipped_attributes_total", "Unknown attributes.", one(fpm.skipped_attributes)),
        ("fpm_damaged_frames_total", "Frames that could not be read.", by("cause", &fpm.damaged_frames)),
        ("fpm_refused_messages_total", "Messages that were refused.", by("cause", &fpm.refused)),
        ("fpm_swept_routes_total", "Stale routes that were deleted.", one(fpm.swept_routes)),
    ]
}

fn render(status: &Status, fpm: &FpmStats, ports: &[LinkInfo]) -> prometheus::Result<String> {
    let registry = Registry::new();
    for (name, help, Samples(label, samples)) in families(status, fpm, ports) {
        let (options, labels) = (
            Opts::new(name, help).namespace("holdfast"),
            label.as_slice(),
        );
        if name.ends_with("_total") {
            let family = IntCounterVec::new(options, labels)?;
            for (value, count) in samples {
                family
                    .with_label_values(&[value][..labels.len()])
                    .inc_by(count);
            }
            registry.register(Box::new(family))?;
        } else {
            let family = GaugeVec::new(options, labels)?;
            for (value, level) in samples {
                family
                    .with_label_values(&[value][..labels.len()])
                    .set(level as f64);
            }
            registry.register(Box::new(family))?;
        }
    }
    TextEncoder::new().encode_to_string(&registry.gather())
}
