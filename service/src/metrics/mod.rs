//! `/metrics`, built afresh at each scrape, and the probes beside it.

mod page;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::rc::Rc;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use prometheus::TEXT_FORMAT;
use tokio::net::{TcpListener, TcpStream};

use crate::clients::{Activity, Clients, Listener, linger};
use crate::{accept, text};
pub use page::Page;

const MAX_REQUEST: usize = 64 << 10;
const DIRECTIONS: &str = "The metrics are at /metrics.\nThe probes are /healthz and /readyz.\n";

pub type Rendered = prometheus::Result<String>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Probe {
    /// `/healthz`. A restart may cure what fails it.
    Health,
    /// `/readyz`.
    Readiness,
}

/// `probe` gives the reasons for which a probe fails.
pub async fn serve_with_probes(
    listener: TcpListener,
    scrape: impl AsyncFn() -> Rendered + 'static,
    probe: impl AsyncFn(Probe) -> Vec<String> + 'static,
) {
    let handlers = Rc::new((scrape, probe));
    let mut clients = Clients::new(Listener::Metrics, |reason| {
        let head = "HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nContent-Length";
        format!("{head}: {}\r\n\r\n{reason}\n", reason.len() + 1)
    });
    loop {
        let (stream, _) = accept(async || listener.accept().await).await;
        let handlers = Rc::clone(&handlers);
        clients.admit(stream, |stream, activity| async move {
            serve_client(stream, &activity, &handlers.0, &handlers.1).await;
        });
    }
}

async fn serve_client(
    mut stream: TcpStream,
    activity: &Activity,
    scrape: &impl AsyncFn() -> Rendered,
    probe: &impl AsyncFn(Probe) -> Vec<String>,
) {
    let service = service_fn(|request| {
        activity.note();
        respond(scrape, probe, request)
    });
    let mut http = http1::Builder::new();
    let http = http.timer(TokioTimer::new()).max_buf_size(MAX_REQUEST);
    let served = http
        .serve_connection(TokioIo::new(&mut stream), service)
        .await;
    // hyper has answered with status 431.
    if served.is_err_and(|error| error.is_parse_too_large()) {
        Listener::Metrics.refuse_request("64 KiB");
        linger(&mut stream).await;
    }
}

async fn respond(
    scrape: &impl AsyncFn() -> Rendered,
    probe: &impl AsyncFn(Probe) -> Vec<String>,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let answer = |faults: Vec<String>| match faults.is_empty() {
        true => (StatusCode::OK, "ok\n".into()),
        false => {
            let lines = faults.iter().map(|it| format!("{}\n", text::escape(it)));
            (StatusCode::SERVICE_UNAVAILABLE, lines.collect())
        }
    };
    let (code, text) = match request.uri().path() {
        "/metrics" => match scrape().await {
            Ok(text) => (StatusCode::OK, text),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
        },
        "/healthz" => answer(probe(Probe::Health).await),
        "/readyz" => answer(probe(Probe::Readiness).await),
        _ => (StatusCode::NOT_FOUND, DIRECTIONS.into()),
    };
    let mut response = Response::new(Full::from(text));
    *response.status_mut() = code;
    let format = HeaderValue::from_static(TEXT_FORMAT);
    response.headers_mut().insert(CONTENT_TYPE, format);
    Ok(response)
}

/// A family's samples, with the name of its one label if it has any.
pub struct Samples<'a>(pub Option<&'static str>, pub Vec<(&'a str, u64)>);

/// A name, its help and its samples. A name that ends in `_total` is a counter's, and any other a
/// gauge's.
pub type Family<'a> = (&'static str, &'static str, Samples<'a>);

pub fn one<'a>(value: u64) -> Samples<'a> {
    Samples(None, vec![("", value)])
}

pub fn by<'a>(label: &'static str, counters: &'a BTreeMap<String, u64>) -> Samples<'a> {
    let samples = counters.iter().map(|(name, &count)| (name.as_str(), count));
    Samples(Some(label), samples.collect())
}
