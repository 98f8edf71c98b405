//! `/metrics`, built afresh at each scrape.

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
use prometheus::{GaugeVec, IntCounterVec, Opts, Registry, TEXT_FORMAT, TextEncoder};
use tokio::net::{TcpListener, TcpStream};

use crate::clients::{Activity, Clients, Listener, linger};
use crate::{accept, text};

const MAX_REQUEST: usize = 64 << 10;

pub type Rendered = prometheus::Result<String>;

pub async fn serve(listener: TcpListener, scrape: impl AsyncFn() -> Rendered + 'static) {
    let scrape = Rc::new(scrape);
    let mut clients = Clients::new(Listener::Metrics, |reason| {
        let head = "HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nContent-Length";
        format!("{head}: {}\r\n\r\n{reason}\n", reason.len() + 1)
    });
    loop {
        let (stream, _) = accept(async || listener.accept().await).await;
        let scrape = Rc::clone(&scrape);
        clients.admit(stream, |stream, activity| async move {
            converse(stream, &activity, &*scrape).await;
        });
    }
}

async fn converse(mut stream: TcpStream, activity: &Activity, scrape: &impl AsyncFn() -> Rendered) {
    let service = service_fn(|request| {
        activity.note();
        respond(scrape, request)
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
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let (code, text) = if request.uri().path() == "/metrics" {
        match scrape().await {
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

pub fn render(namespace: &str, families: Vec<Family>) -> Rendered {
    let registry = Registry::new();
    for (name, help, Samples(label, samples)) in families {
        let (options, labels) = (Opts::new(name, help).namespace(namespace), label.as_slice());
        if name.ends_with("_total") {
            let family = IntCounterVec::new(options, labels)?;
            for (value, count) in samples {
                family
                    .with_label_values(&[text::escape(value)][..labels.len()])
                    .inc_by(count);
            }
            registry.register(Box::new(family))?;
        } else {
            let family = GaugeVec::new(options, labels)?;
            for (value, level) in samples {
                family
                    .with_label_values(&[text::escape(value)][..labels.len()])
                    .set(level as f64);
            }
            registry.register(Box::new(family))?;
        }
    }
    TextEncoder::new().encode_to_string(&registry.gather())
}
