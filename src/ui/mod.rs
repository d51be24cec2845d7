//! The web page: a server on loopback, and one more user of the node's client.

mod actions;
mod auth;
mod cover;
mod drafts;
mod scan;
mod staging;
mod texts;

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::{DefaultBodyLimit, Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use serde_json::{Value, json};
use tokio::net::TcpListener;

use actions::Page;
pub(crate) use actions::{Wish, Wishes};
use auth::Auth;

use crate::protocol::error::{ErrorKind, Explain, Result};
use crate::protocol::transport::AddressPolicy;
use crate::store::Home;

macro_rules! files {
    ($($name:literal)*) => { &[$(($name, include_str!(concat!("page/", $name)))),*] };
}

const FILES: &[(&str, &str)] = files!(
    "index.html" "style.css" "icon.svg" "api.js" "boxes.js" "choice.js" "contacts.js" "dom.js"
    "files.js" "inbox.js" "links.js" "listing.js" "lock.js" "mail.js" "main.js"
    "pairing.js" "receive.js" "route.js" "send.js" "squad.js" "swarm.js" "transfers.js" "words.js"
);

pub(crate) struct Server {
    listener: TcpListener,
    auth: Arc<Auth>,
    page: Arc<Page>,
}

impl Server {
    /// Whoever runs the node is to grant the wishes.
    pub async fn bind(
        home: &Home,
        policy: AddressPolicy,
        port: u16,
        folder: PathBuf,
    ) -> Result<(Self, Wishes)> {
        let failure = format!("cannot serve the page on port {port}");
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await;
        let listener = listener.explain(ErrorKind::Listen, &failure)?;
        let auth = Auth::new(listener.local_addr().explain(ErrorKind::Listen, failure)?.port())?;
        let (page, wishes) = Page::new(home, policy, folder);
        Ok((Self { listener, auth: auth.into(), page: page.into() }, wishes))
    }

    /// It holds the secret.
    pub fn url(&self) -> String {
        self.auth.url()
    }

    pub async fn run(self) -> Result<()> {
        tokio::spawn(self.page.clone().count_changes());
        let router = Router::new()
            .route("/{secret}/", get(async || file("index.html")))
            .route("/{secret}/{file}", get(named_file))
            .route("/{secret}/api/act", post(act))
            .route("/{secret}/api/send", post(send))
            .route("/{secret}/api/scan", post(scan).layer(DefaultBodyLimit::max(scan::MAX_UPLOAD)))
            .layer(axum::middleware::from_fn_with_state(self.auth, auth::check))
            .with_state(self.page);
        axum::serve(self.listener, router).await.explain(ErrorKind::System, "cannot serve the page")
    }
}

async fn named_file(Path((_, name)): Path<(String, String)>) -> Response {
    file(&name)
}

/// Only what is built in is ever served, and so never a file that was received.
fn file(wanted: &str) -> Response {
    let Some((name, content)) = FILES.iter().find(|(name, _)| *name == wanted) else {
        return StatusCode::NOT_FOUND.into_response();
    };
    let kind = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    ([(header::CONTENT_TYPE, kind)], *content).into_response()
}

async fn act(State(page): State<Arc<Page>>, body: Bytes) -> Response {
    let action = serde_json::from_slice(&body).explain(ErrorKind::Usage, "cannot read the request");
    answer(async { page.perform(action?).await }.await)
}

async fn send(State(page): State<Arc<Page>>, body: Body) -> Response {
    let staged = staging::stage(&page.home, body).await;
    answer(staged.map(|staged| json!(page.drafts.start(page.node.clone(), staged))))
}

async fn scan(body: Bytes) -> Response {
    answer(scan::read(body).await.map(Value::from))
}

/// A refusal is an answer like any other: browsers log every status of failure as a fault.
fn answer(result: Result<Value>) -> Response {
    let body =
        result.map_or_else(|error| json!({ "error": error }), |done| json!({ "done": done }));
    ([(header::CONTENT_TYPE, "application/json")], body.to_string()).into_response()
}
