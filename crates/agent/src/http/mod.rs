//! The HTTP port: the routes of `openapi.json`, and the dashboard.

mod body;
mod cluster;
mod connection;
mod dashboard;
mod events;
mod failure;
mod guard;
mod keyring;
mod kv;
mod metrics;
mod queries;
mod request;
mod resumable;
mod subscriptions;
mod topics;
mod unsupported;

use std::sync::Arc;

use axum::http::StatusCode;
use axum::routing::{MethodRouter, delete, get, post, put};
use axum::{Router, middleware};

pub use self::connection::serve;
use self::failure::Failure;
use crate::shared::Agent;

/// What a client is sent before it is closed, when `--max-clients` is reached.
pub const TOO_MANY_CLIENTS: &str = "HTTP/1.1 503 Service Unavailable\r\n\
    content-type: application/json\r\ncontent-length: 36\r\nconnection: close\r\n\r\n\
    {\"error\":\"--max-clients is reached\"}";

/// Every route, behind the checks of the password and of the request's origin.
pub fn router(agent: Arc<Agent>) -> Router {
    let unknown = async || Failure::new(StatusCode::NOT_FOUND, "no such route; see /openapi.json");
    let wrong_method = async || {
        Failure::new(StatusCode::METHOD_NOT_ALLOWED, "no such method here; see /openapi.json")
    };
    (routes().into_iter())
        .fold(Router::new(), |router, (path, methods)| router.route(path, methods))
        .route_layer(middleware::from_fn(unsupported::refuse))
        .fallback(unknown)
        .method_not_allowed_fallback(wrong_method)
        .layer(middleware::from_fn_with_state(agent.clone(), guard::check))
        .with_state(agent)
}

fn routes() -> Vec<(&'static str, MethodRouter<Arc<Agent>>)> {
    let mut routes = vec![
        ("/v1/status", get(cluster::status)),
        ("/v1/members", get(cluster::members)),
        ("/v1/members/{*name}", delete(cluster::forget)),
        ("/v1/join", post(cluster::join)),
        ("/v1/overlay", get(cluster::overlay)),
        ("/v1/find", get(cluster::find)),
        ("/v1/tags/{*key}", put(cluster::set_tag).delete(cluster::remove_tag)),
        ("/v1/leave", post(cluster::leave)),
        ("/v1/topics/{*topic}", post(topics::publish).get(topics::subscribe)),
        ("/v1/subscriptions", get(subscriptions::list)),
        ("/v1/queries/{*name}", post(queries::ask).get(queries::answer)),
        ("/v1/answers/{*id}", post(queries::reply).get(queries::time_left)),
        ("/v1/responders/{*id}", delete(queries::close)),
        ("/v1/kv", get(kv::list).post(kv::import).delete(kv::delete_prefix)),
        ("/v1/kv/{*key}", get(kv::get).put(kv::set).delete(kv::delete)),
        ("/v1/keys", get(keyring::list)),
        ("/v1/keys/install", post(keyring::install)),
        ("/v1/keys/use", post(keyring::use_key)),
        ("/v1/keys/remove", post(keyring::remove)),
        ("/metrics", get(metrics::scrape)),
        ("/healthz", get("ok\n")),
        ("/readyz", get(cluster::readiness)),
    ];
    routes.extend(dashboard::routes());
    routes
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    #[test]
    fn the_openapi_description_lists_exactly_the_routes() {
        let api: serde_json::Value = serde_json::from_str(include_str!("openapi.json")).unwrap();
        let described: BTreeSet<_> = api["paths"].as_object().unwrap().keys().cloned().collect();
        let served = super::routes().into_iter().map(|(path, _)| path.replace("{*", "{"));
        assert_eq!(described, served.filter(|path| !path.starts_with("/dashboard/")).collect());
    }
}
