//! The files that the binary carries. They hold no secret, so they need no password.

use axum::response::{IntoResponse, Response};

/// The page runs its own scripts only, and talks to this agent only.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

const SCRIPT: &str = "text/javascript; charset=utf-8";

pub struct File {
    pub path: &'static str,
    media_type: &'static str,
    text: &'static str,
}

pub static FILES: [File; 8] = [
    File { path: "/", media_type: "text/html; charset=utf-8", text: include_str!("index.html") },
    File { path: "/dashboard/style.css", media_type: "text/css", text: include_str!("style.css") },
    File {
        path: "/dashboard/icon.svg",
        media_type: "image/svg+xml",
        text: include_str!("icon.svg"),
    },
    File { path: "/dashboard/main.js", media_type: SCRIPT, text: include_str!("main.js") },
    File { path: "/dashboard/api.js", media_type: SCRIPT, text: include_str!("api.js") },
    File { path: "/dashboard/dom.js", media_type: SCRIPT, text: include_str!("dom.js") },
    File { path: "/dashboard/overlay.js", media_type: SCRIPT, text: include_str!("overlay.js") },
    File {
        path: "/openapi.json",
        media_type: "application/json",
        text: include_str!("../openapi.json"),
    },
];

impl File {
    pub fn respond(&self) -> Response {
        let headers = [("content-type", self.media_type), ("content-security-policy", POLICY)];
        (headers, self.text).into_response()
    }
}
