//! The route that shows a cluster's partitions.

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use utoipa::ToSchema;

use super::App;
use crate::runtime::cluster::Partition;
use crate::runtime::service::Service;

#[derive(Default, Serialize, ToSchema)]
pub(super) struct Cluster {
    /// Null on a server that is in none.
    name: Option<String>,
    /// The one that answers.
    node: Option<String>,
    partitions: Vec<Partition>,
}

/// Says who owns each partition, and how far behind it is.
#[utoipa::path(get, path = "/v1/cluster", tag = "cluster", operation_id = "show_cluster",
    responses((status = 200, description = "The cluster.", body = Cluster)))]
pub(super) async fn show(State(service): App) -> Json<Cluster> {
    let Service::Clustered(member) = service else { return Json(Cluster::default()) };
    let (name, node) = member.names();
    Json(Cluster { name: Some(name), node: Some(node), partitions: member.partitions().await })
}
