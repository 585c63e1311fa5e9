// SPDX-License-Identifier: GPL-2.0

//! HTTP: the token, the routes, and the limits on what a client can take.

use super::page;
use super::view::{Query, Views};
use crate::diagnostic::UsageError;
use crate::observe::Metrics;
use anyhow::Result;
use http_body_util::Full;
use hyper::body::{Body, Bytes, Incoming};
use hyper::header::{self, HeaderValue};
use hyper::server::conn::http1;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use std::collections::VecDeque;
use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::Arc;
use std::time::Duration;
use subtle::ConstantTimeEq;
use tokio::sync::Semaphore;
use tokio::task::{self, JoinHandle};
use tokio::time::{sleep, timeout};

/// The most bytes of a request, which is the least that `hyper` allows, and the time to send them.
const MAX_REQUEST_BYTES: usize = 8192;
const REQUEST_TIME: Duration = Duration::from_secs(3);
/// The longest life of a connection, however slowly its client reads.
const CONNECTION_TIME: Duration = Duration::from_secs(60);
const MAX_CONNECTIONS: usize = 128;
/// The answers that are worked out at a time.
const WORKERS: usize = 2;

const TEXT: &str = "text/plain; charset=utf-8";
const HEADERS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    ("cache-control", "no-store"),
    ("referrer-policy", "no-referrer"),
    ("x-content-type-options", "nosniff"),
    ("allow", "GET, HEAD"),
];

pub struct Site {
    pub token: String,
    pub config: Option<PathBuf>,
    pub views: Views,
}

type Answer = Response<Full<Bytes>>;

/// A connection's task, and whether its client has shown the token.
type Client = (JoinHandle<()>, Arc<AtomicBool>);

pub fn serve(listener: std::net::TcpListener, site: Site) -> Result<()> {
    listener.set_nonblocking(true)?;
    let runtime = (tokio::runtime::Builder::new_current_thread().enable_all()).build()?;
    runtime.block_on(async {
        let listener = tokio::net::TcpListener::from_std(listener)?;
        let (site, workers) = (Arc::new(site), Arc::new(Semaphore::new(WORKERS)));
        let mut clients = VecDeque::<Client>::new();
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            // The oldest stranger gives way, so idle connections cannot lock anybody out.
            clients.retain(|(task, _)| !task.is_finished());
            if clients.len() >= MAX_CONNECTIONS {
                let stranger = clients.iter().position(|it| !it.1.load(Relaxed));
                (clients.remove(stranger.unwrap_or(0)).iter()).for_each(|it| it.0.abort());
            }
            let (site, workers) = (site.clone(), workers.clone());
            let is_known = Arc::new(AtomicBool::new(false));
            let mark = is_known.clone();
            let service = hyper::service::service_fn(move |request: Request<Incoming>| {
                let has_token = site.has_token(&request);
                mark.store(has_token, Relaxed);
                let (site, workers) = (site.clone(), workers.clone());
                async move {
                    Ok::<_, Infallible>(match has_token {
                        true => respond(request, site, workers).await,
                        false => unauthorized(),
                    })
                }
            });
            let connection = http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(REQUEST_TIME)
                .max_buf_size(MAX_REQUEST_BYTES)
                .keep_alive(false)
                .half_close(true)
                .serve_connection(TokioIo::new(stream), service);
            let task = tokio::spawn(async { drop(timeout(CONNECTION_TIME, connection).await) });
            clients.push_back((task, is_known));
            task::yield_now().await;
        }
    })
}

fn parameters(request: &Request<Incoming>) -> form_urlencoded::Parse<'_> {
    form_urlencoded::parse(request.uri().query().unwrap_or("").as_bytes())
}

impl Site {
    /// No cookie carries it, as a browser would send that to every port of this machine.
    fn has_token(&self, request: &Request<Incoming>) -> bool {
        let is_right = |token: &str| token.as_bytes().ct_eq(self.token.as_bytes()).into();
        let header = request.headers().get(header::AUTHORIZATION);
        let header = header.and_then(|value| value.to_str().ok()?.split_once(' '));
        header
            .is_some_and(|(scheme, token)| scheme.eq_ignore_ascii_case("bearer") && is_right(token))
            || (parameters(request).find(|(key, _)| key == "token"))
                .is_some_and(|it| is_right(&it.1))
    }
}

fn answer(status: StatusCode, sort: &'static str, body: impl Into<Bytes>) -> Answer {
    let mut answer = Response::new(Full::new(body.into()));
    *answer.status_mut() = status;
    for (name, value) in HEADERS.into_iter().chain([("content-type", sort)]) {
        (answer.headers_mut()).insert(name, HeaderValue::from_static(value));
    }
    answer
}

fn unauthorized() -> Answer {
    let text = "This needs the token. Open the URL that \"aqmctl web\" has printed.\n";
    let mut answer = answer(StatusCode::UNAUTHORIZED, TEXT, text);
    (answer.headers_mut()).insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    answer
}

async fn respond(request: Request<Incoming>, site: Arc<Site>, workers: Arc<Semaphore>) -> Answer {
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        return answer(
            StatusCode::METHOD_NOT_ALLOWED,
            TEXT,
            "This page is read-only.\n",
        );
    }
    if !request.body().is_end_stream() {
        return answer(
            StatusCode::PAYLOAD_TOO_LARGE,
            TEXT,
            "A request takes no body.\n",
        );
    }
    let found = |sort, body: Bytes| answer(StatusCode::OK, sort, body);
    let (sort, work): (_, Box<dyn FnOnce() -> Result<String> + Send>) = match request.uri().path() {
        "/" => return found("text/html; charset=utf-8", page::html(&site.token).into()),
        "/page.css" => return found("text/css; charset=utf-8", page::STYLE.into()),
        "/page.js" => return found("text/javascript; charset=utf-8", page::SCRIPT.into()),
        "/view" => {
            let query = Query::read(parameters(&request));
            (
                "application/json",
                Box::new(move || site.views.draw(&query?)),
            )
        }
        "/metrics" => {
            let hosts = parameters(&request).any(|(key, _)| key == "hosts");
            let work = move || Metrics::served(site.config.clone(), hosts);
            ("text/plain; version=0.0.4; charset=utf-8", Box::new(work))
        }
        _ => return answer(StatusCode::NOT_FOUND, TEXT, "There is no such page.\n"),
    };
    let turn = workers.acquire_owned().await;
    let outcome = task::spawn_blocking(move || (work(), turn).0).await;
    match outcome.unwrap_or_else(|panic| Err(panic.into())) {
        Ok(body) => found(sort, body.into()),
        Err(error) => {
            let status = match error.is::<UsageError>() {
                true => StatusCode::BAD_REQUEST,
                false => StatusCode::INTERNAL_SERVER_ERROR,
            };
            answer(status, TEXT, format!("{error:#}\n"))
        }
    }
}
